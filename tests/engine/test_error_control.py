"""Models on which a plain error control gives a wrong number, and their right values."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import random_models
from toys import Decay, Dosed, Explosive, Sis, logistic

import jaxmal as jm


@pytest.mark.slow
def test_a_pulse_shorter_than_a_step_at_every_coverage():
    # Near 97.6%, one step and two half steps agree with each other, and not with the truth.
    coverage = np.append(np.linspace(0, 0.999, 1000), np.linspace(0.974, 0.977, 3001))
    for name, exact in (("A", 1 - coverage), ("B", coverage)):
        result = jm.sweep(Dosed(), points={"coverage": coverage}, outcomes=name)
        np.testing.assert_allclose(result[name], 1000 * exact, rtol=1e-4)


@pytest.mark.slow
def test_a_three_day_campaign(assembly):
    model = assembly.set({"mda.duration": 3 / 365, "mda.coverage": 0.9})
    for method in ("fixed", "adaptive"):
        found = jm.sweep(model.set({"solver.method": method}), {"connectedness": [1]})
        assert found["incidence.patch1"].item() == pytest.approx(1.14733, rel=1e-4)


@pytest.mark.slow
def test_a_short_pulse_in_every_tool():
    assert jm.sensitivity(Dosed(), "A", "coverage")["derivative"].item() == pytest.approx(
        -1000, 1e-4
    )
    found = jm.threshold(Dosed(), "coverage", "A", 50.0)
    assert found["threshold"].item() == pytest.approx(0.95, abs=1e-5)
    plan = jm.optimise(Dosed(), "A", 50.0, choose="coverage")
    assert plan["coverage"].item() == pytest.approx(0.95, abs=1e-4)
    counts = pd.DataFrame({"start": [0.0], "end": [1.0], "count": [950]})
    fitted = jm.fit(Dosed(coverage=0.8), counts, "coverage")
    assert fitted.estimates["estimate"].item() == pytest.approx(0.95, abs=2e-3)
    assert jm.simulate_stochastic(Dosed(), 400, seed=0)["A"][:, -1].mean() == pytest.approx(
        50, 0.04
    )


@pytest.mark.slow
def test_a_pure_function_resolves_a_short_pulse_at_once():
    found = jax.value_and_grad(lambda x: jm.evaluate(Dosed().set(coverage=x[0], lasts=x[1]), "A"))
    for lasts in (1 / 8760, 0.03, 0.21):
        value, slopes = found(jnp.array([0.95, lasts]))
        np.testing.assert_allclose([value, *slopes], [50, -1000, 0], rtol=1e-3, atol=5e-4 / lasts)


def test_a_failed_value_outside_jit_says_why():
    assert jm.evaluate(Dosed(coverage=0.99999), "A") == pytest.approx(0.01, rel=1e-4)
    with pytest.warns(jm.ResultWarning, match="steps are halved.*solver.method"):
        assert np.isnan(
            jm.evaluate(Sis(solver_tolerance=1e-10, solver_method="Euler"), "prevalence")
        )
    with pytest.warns(jm.ResultWarning, match="infinite or NaN"):
        assert np.isnan(jm.solve(Explosive(rate=3))["X"]).all()


def test_without_64_bit_numbers_the_remedy_is_named():
    with jax.enable_x64(False), pytest.raises(jm.InputError, match="jax_enable_x64"):
        jm.evaluate(Decay(), "A")


class Unseeded(jm.Model):
    """The fast compartment is empty, so the run is stable at any step while its tangent is not."""

    compartments = ("S", "E", "R")
    end = 1
    people: float = jm.parameter(1000.0)
    force: float = jm.parameter(0.0, range="[0, 1]")
    onward: float = jm.parameter(1000.0)

    def initial(self):
        return {"S": self.people}

    def flows(self, y, now):
        return [jm.Flow("S", "E", self.force), jm.Flow("E", "R", self.onward)]


@pytest.mark.slow
def test_tools_refine_a_derivative_that_is_unstable_beside_a_right_value():
    assert jm.sensitivity(Unseeded(), "R", "force")["derivative"].item() == pytest.approx(999, 1e-4)
    series = jm.sensitivity_over_time(Unseeded(), "R", "force", [0.5, 1])["derivative"]
    np.testing.assert_allclose(series[:, 0], [499, 999], rtol=1e-4)


@pytest.mark.parametrize("differentiate", [jax.jacrev, jax.jacfwd])
@pytest.mark.slow
def test_a_bare_derivative_is_refined_or_else_nan(differentiate):
    def recovered(force, onward):
        return jm.evaluate(Unseeded().set(force=force, onward=onward), "R")

    slopes = jax.vmap(differentiate(recovered), (None, 0))(0.0, jnp.array([10.0, 1e3, 1e6]))
    np.testing.assert_allclose(
        slopes, [1000 * (1 - (1 - np.exp(-10)) / 10), 999, np.nan], rtol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacrev, jax.jacfwd])
def test_a_mixed_second_derivative_is_right_or_nan(outer):
    def slope(people, onward):
        model = Unseeded().set(people=people, onward=onward)
        return jax.grad(lambda force: jm.evaluate(model.set(force=force), "R"))(0.0)

    mixed = jax.jit(outer(slope))
    found = [mixed(1000.0, onward) for onward in (10.0, 1e3, 1e6)]
    np.testing.assert_allclose(found, [1 - (1 - np.exp(-10)) / 10, 0.999, np.nan], rtol=1e-5)


@pytest.mark.slow
def test_the_gradient_of_a_loss_stays_finite_down_to_its_optimum():
    times = np.linspace(0.25, 3, 12)
    observed = logistic(times) * (1 + 0.1 * np.sin(7 * times))

    def loss(rates):
        found = jm.solve(Sis().set(beta=rates[0], recovery=rates[1]), times)["prevalence"]
        return ((found - observed) ** 2).sum()

    gradient, rates = jax.jit(jax.grad(loss)), jnp.array([6.0, 4.0])
    curvature = jax.jit(jax.hessian(loss))
    for _ in range(8):
        rates -= jnp.linalg.solve(curvature(rates), gradient(rates))
    assert optax.tree.norm(gradient(rates)) < 1e-12


@pytest.mark.slow
def test_the_derivative_by_a_date_passes_at_the_usual_steps(paper):
    def incidence(start):
        return jm.evaluate(paper.set({"mda.start.patch2": start}), "incidence.patch2")

    # Differences of solves at 64 times the steps give this.
    assert jax.grad(incidence)(2018.75) == pytest.approx(-0.11539, rel=1e-3)


@pytest.mark.slow
def test_a_threshold_that_is_not_found_has_a_derivative_of_nan():
    def needed(rate):
        return jm.threshold(Decay(rate=rate), "boost", "A", 100.0, between=(0, 8))["threshold"]

    slopes = jax.vmap(jax.grad(needed))(jnp.array([0.5, 0.01, 5.0]))
    np.testing.assert_allclose(slopes, [-8, np.nan, 0], rtol=1e-6)


class Rebound(jm.Model):
    """Infection falls by exp(-speed), and returns to where it began."""

    compartments = ("S", "I")
    end = 2
    speed: float = jm.parameter(40.0)

    def initial(self):
        return {"S": 1000.0, "I": 10.0}

    def schedules(self):
        return {"control": jm.Step(1.0, 1.0, 0.0)}

    def flows(self, y, now):
        growth = self.speed * (1 - now.control) * y.I
        return [jm.Flow("I", None, self.speed * now.control), jm.Flow(None, "I", growth)]


@pytest.mark.parametrize("method", ["adaptive", "stiff"])
@pytest.mark.slow
def test_an_infection_that_falls_low_and_rebounds_is_kept(method):
    result = jm.sweep(Rebound(solver_method=method), {"speed": [40, 100, 250]})
    np.testing.assert_allclose(result["I"], 10, rtol=1e-4)


def test_a_cap_on_a_rate_at_every_level():
    class Capped(Decay):
        def flows(self, y, now):
            return [jm.Flow("A", "B", 8 * jnp.minimum(self.boost / y.A, 1), count="moved")]

    caps = np.linspace(100, 900, 2001)
    exact = caps * np.exp(-8 * (1.125 - (1000 - caps) / (8 * caps)))
    result = jm.sweep(Capped(end=1.125), {"boost": caps}, outcomes="A")
    np.testing.assert_allclose(result["A"], exact, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("number", [0, 3, 13])
def test_random_models_are_within_tolerance_of_scipy_or_marked(number):
    tally, wrong = random_models.check(number, 12, tools=False)
    assert not wrong
    assert tally["sweep", "right"] >= 10
    assert tally["jax.grad", "right"] >= 10


@pytest.mark.slow
def test_a_delayed_fall_within_one_step_is_right_or_marked():
    values = {"a": 11.78, "b": 5.9, "k01": 4.13, "k10": 14117.0, "beta": 1.15, "delay": 0.0040978}
    values |= {"amplitude": 0.18, "lasts": 0.0016, "dose": 2.1, "changes": 1.16, "cure": 29.6}
    structure = random_models.Structure(lag=True)
    model = random_models.model_of(structure).set(values)
    exact = random_models.by_scipy(
        structure, {path: model.get(path) for path in random_models.draw(np.random.default_rng())}
    )
    with warnings.catch_warnings(action="ignore", category=jm.ResultWarning):
        found = jm.sweep(model, points={"beta": [1.15]}, outcomes="cases")["cases"].item()
    assert np.isnan(found) or found == pytest.approx(exact[3, 0], rel=1e-4)
