"""What users write in their own models, slips included."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from toys import Decay, Explosive, Sis

import jaxmal as jm
from jaxmal.engine.entry import audited

TWO = {"patches": ("a", "b")}
SWAPPED = pd.DataFrame([[0, 1], [0.5, 0.5]], ["b", "a"], ["b", "a"])


def variant(**body):
    return type("Variant", (Sis,), body)()


def with_flow(*flow, body=None, **options):
    def flows(self, y, now):
        return [*Sis.flows(self, y, now), jm.Flow(*flow, **options)]

    return variant(flows=flows, **body or {})


def with_schedule(schedule):
    return variant(schedules=lambda self: {"k": schedule})


def with_lag(delay):
    return variant(lags=lambda self, y: {"past": jm.Lag(y.I, delay(y), 0.1)}, **TWO)


def starting(**states):
    return {"initial": lambda self: states}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Sis, r"Make one with Sis\(\)"),
        (lambda: "assembly", "jm.load"),
        (lambda: with_flow("S", "S", 1, route={"patch": np.eye(2) / 5}, body=TWO), "sum to 1"),
        (lambda: with_flow("S", "S", 1, route={"patch": np.eye(3)}, body=TWO), "2 by 2"),
        (lambda: with_flow("S", "S", 1, route={"patch": SWAPPED}, body=TWO), "pandas"),
        (lambda: with_flow(("S", "I"), ("S", "I"), 1), "one destination"),
        (lambda: with_flow("I", "R", 1, body=starting(S=9, I=1, R=0)), "'R', which is no comp"),
        (lambda: with_flow("I", "S", 1, count="I"), "both a compartment and a counter"),
        (lambda: variant(**starting(S=9, i=1)), "no flow changes. Did you mean 'I'"),
        (lambda: variant(compartments=("S", "I", "I")), "'I' names both"),
        (lambda: variant(outputs=lambda *_: {"treated": 1.0}), "both an output and a counter"),
        (lambda: variant(schedule=lambda self: {}), "Name it schedules"),
        (lambda: variant(shape=jm.parameter(1.0)), "hides a member"),
        (lambda: variant(start=jm.parameter(1.0)), "a setting of every model"),
        (lambda: variant(flows=lambda _, y, now: [] if now.t < 2 else None), "jnp.where"),
        (lambda: variant(flows=lambda _, y, now: [jm.Flow("S", "I", np.exp(y.I))]), "jax.numpy"),
        (lambda: with_schedule(0.5), "jm.Steady"),
        (lambda: with_schedule(jm.Season(1.5)), "negative"),
        (lambda: with_schedule(jm.Season(0.5, 6)), "fraction of the year"),
        (lambda: with_schedule(jm.Pulse(1, -0.1, 1)), "cannot be negative"),
        (lambda: with_schedule(jm.Pulse(1, 0.1, 1, 2.5)), "whole number"),
        (lambda: with_lag(lambda y: 1.0), "from 0 to longest, which is 0.1"),
        (lambda: with_lag(lambda y: 1e-5 * y.I.sum()), "no state changes"),
        (lambda: with_lag(lambda y: jnp.array([0.01, 0.02])), "one number"),
    ],
)
def test_slips_are_named(make, message):
    with pytest.raises(jm.InputError, match=message):
        jm.simulate(make())


@pytest.mark.parametrize("preset", list(jm.presets()))
def test_the_presets_pass_the_same_checks(preset):
    assert audited(jm.load(preset))._equations


def test_a_plain_value_in_the_body_is_a_new_default():
    class Village(Decay):
        end = 4
        patches = ("a", "b")
        rate: float = 0.25

    assert jm.evaluate(Village(), "A") == pytest.approx(np.full(2, 1000 * np.exp(-1.5)))
    assert Village().set(end=2.5).get("end") == 2.5
    assert Decay().get("rate") == 0.5


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_initial_states_are_matched_by_label(kind):
    model = variant(**starting(S=90, I=kind({"b": 0, "a": 10})), **TWO)
    assert jm.solve(model, [0.0])["I"][0].tolist() == pytest.approx([10, 0])


def test_a_point_that_breaks_a_rule_is_invalid():
    class Seasonal(Decay):
        def schedules(self):
            return {"pulse": jm.Season(self.lasts)}

    with pytest.warns(jm.ResultWarning):
        assert jm.sweep(Seasonal(), {"lasts": [1, 1.1]})["status"].values.tolist() == [
            "ok",
            "invalid",
        ]


def test_a_changed_global_reaches_the_next_run_and_its_store(tmp_path):
    weights = np.array([1.0, 2.0])

    class Weighted(Decay):
        patches = ("a", "b")

        def flows(self, y, now):
            return [jm.Flow("A", "B", self.rate * weights, count="moved")]

    first = jm.sweep(Weighted(), {"rate": [0.5, 1]}, store=tmp_path / "s")
    assert jm.evaluate(Weighted(), "A.b") == pytest.approx(1000 * np.exp(-2))
    assert audited(Weighted())._equations == audited(Weighted(rate=3))._equations
    weights[1] = 3
    assert jm.evaluate(Weighted(), "A.b") == pytest.approx(1000 * np.exp(-3))
    with pytest.raises(jm.InputError, match="other equations"):
        jm.sweep(Weighted(), {"rate": [0.5, 1]}, store=tmp_path / "s")
    assert jm.open_result(tmp_path / "s").equals(first)


def test_the_derivative_of_a_failed_solve_is_nan_unless_it_is_masked():
    def blown_up(rate):
        return jm.evaluate(Explosive(rate=rate), "X")

    rates = jnp.array([0.5, 2.0])
    for differentiate in (jax.grad, jax.jacfwd):
        slopes = jax.jit(jax.vmap(differentiate(blown_up)))(rates)
        np.testing.assert_allclose(slopes, [4, np.nan], rtol=1e-5)
    shared = jax.grad(lambda factor: jnp.nansum(jax.vmap(blown_up)(factor * rates)))
    assert shared(1.0) == pytest.approx(2, rel=1e-5)


def test_labelled_tools_refuse_a_traced_model():
    with pytest.raises(jm.InputError, match=r"use jm\.evaluate"):
        jax.jit(jm.simulate)(Decay())
