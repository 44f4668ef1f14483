"""Pure functions take more steps where their check fails, under any transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from engine.test_error_control import Unseeded
from scipy import stats
from scipy.integrate import solve_ivp
from toys import Decay

import jaxmal as jm
from jaxmal.engine import refining
from jaxmal.engine.adjoint import Tape, reversible_loop
from jaxmal.engine.mesh import put


@pytest.mark.parametrize("count", [0, 3, 4, 11])
def test_the_reversible_loop_has_the_gradient_of_a_plain_one(count):
    def loss(loop, rate, first):
        def turn(number, state, rows):
            x, turns = state
            x = jnp.sin(rate * x) + 0.1 * number
            return (x, turns + 1), put(rows, x, number // 2)

        (x, _), rows = loop(turn, (first, 0), jnp.zeros((6, 2)))
        return x.sum() + (rows**2).sum()

    def plain(turn, *carry):
        return jax.lax.fori_loop(0, count, lambda k, carry: turn(k, *carry), carry)

    def taped(turn, *carry):
        return reversible_loop(turn, jnp.asarray(count), *carry, Tape(turns=4, segments=4))

    found, expected = (
        jax.jit(jax.grad(loss, (1, 2)), static_argnums=0)(loop, 1.3, jnp.array([0.2, 0.7]))
        for loop in (taped, plain)
    )
    np.testing.assert_allclose(np.append(*found), np.append(*expected), rtol=1e-12)


def test_more_steps_are_taken_only_while_a_point_fails(monkeypatch):
    tried, compiled = [], refining.compiled

    def noted(*arguments):
        kernel = compiled(*arguments)
        return lambda refinement, *more: tried.append(refinement) or kernel(refinement, *more)

    monkeypatch.setattr(refining, "compiled", noted)
    moved = jax.vmap(lambda rate: jm.evaluate(Decay(boost=0.0).set(rate=rate), "moved"))
    easy = moved(jnp.array([0.5, 1.0, -1.0]))
    assert tried == [1]
    mixed = moved(jnp.array([0.5, 1000.0, -1.0]))
    assert tried == [1, 1, 4, 16]
    assert mixed[0] == easy[0]
    np.testing.assert_allclose(mixed, [1000 * (1 - np.exp(-0.5625)), 1000, np.nan], rtol=1e-6)


@pytest.mark.slow
def test_nested_batches_of_gradients_under_jit():
    def recovered(people, force, onward):
        return jm.evaluate(Unseeded().set(people=people, force=force, onward=onward), "R")

    def total(force):
        over_rates = jax.vmap(recovered, (None, None, 0))
        return jax.vmap(over_rates, (0, None, None))(people, force, onward).sum(1)

    people, onward = np.array([1.0, 10.0]), np.array([10.0, 300.0, 3000.0])
    exact = people * (1 - (1 - np.exp(-onward)) / onward).sum()
    np.testing.assert_allclose(jax.jit(jax.jacrev(total))(0.0), exact, rtol=1e-5)


@pytest.mark.slow
def test_a_third_derivative_in_mixed_modes():
    def left(rate):
        return jm.evaluate(Decay().set(rate=rate), "A")

    third = jax.grad(jax.jacfwd(jax.grad(left)))(0.5)
    assert third == pytest.approx(-8000 * np.exp(-1.5), rel=1e-5)


class Epidemic(jm.Model):
    compartments = ("S", "I", "R")
    end = 1
    beta: float = jm.parameter(75.0)

    def initial(self):
        return {"S": 990.0, "I": 10.0}

    def flows(self, y, now):
        return [jm.Flow("S", "I", self.beta * y.I / 1000, count="cases"), jm.Flow("I", "R", 20.0)]


@pytest.mark.slow
def test_a_density_where_the_usual_steps_fail():
    edges, grid = np.arange(7) / 12, np.linspace(70, 84, 1500)

    def means(beta):
        def change(t, y):
            return [-beta * y[0] * y[1] / 1000, beta * y[0] * y[1] / 1000 - 20 * y[1]]

        solved = solve_ivp(change, (0, 0.5), [990, 10], "DOP853", edges, rtol=1e-11, atol=1e-12)
        return -np.diff(solved.y[0])

    counts = means(77.0).round()
    data = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "count": counts})
    density = jm.LogDensity(Epidemic(), data, "beta")
    found = jax.jit(jax.vmap(lambda beta: density.log_likelihood({"beta": beta})))(grid)
    assert np.isfinite(found).all()
    expected = np.array([means(beta) for beta in grid[::150]])
    # The solver may be off by a hundredth of the noise in each count.
    allowed = 0.01 * (abs(counts - expected) / np.sqrt(expected)).sum(1) + 1e-3
    assert (abs(found[::150] - stats.poisson.logpmf(counts, expected).sum(1)) < allowed).all()


class Power(jm.Model):
    """Until the arrival I is 0, where the derivative of its power is infinite."""

    compartments = ("S", "I")
    end = 1
    beta: float = jm.parameter(5.0)

    def initial(self):
        return {"S": 1000.0, "I": 0.0}

    def events(self):
        return {"arrival": jm.Transfer(0.5, "S", "I", 0.01)}

    def flows(self, y, now):
        return [jm.Flow("S", "I", self.beta * y.I**0.97 / 1000), jm.Flow("I", "S", 2.0)]


@pytest.mark.slow
def test_an_infinite_slope_on_the_way_gives_nan_and_a_warning_and_no_crash():
    with pytest.warns(jm.ResultWarning, match="Derivatives by beta hold NaN"):
        result = jm.sensitivity(Power(), "I")
    assert np.isnan(result["derivative"].item())
    assert result.attrs["result"] == pytest.approx(float(jm.evaluate(Power(), "I")), rel=1e-4)
