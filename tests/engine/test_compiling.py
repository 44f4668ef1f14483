"""Dates and values are data, and little work is not optimised: neither changes a number."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from engine.test_delays import Delayed
from toys import Decay, Sis, logistic

import jaxmal as jm
from jaxmal.engine.backends import executables, kernel


@pytest.fixture
def built(monkeypatch):
    """For each kernel that is compiled, whether it is left unoptimised."""
    programs, jitted = [], executables.jitted

    def noted(program, chosen):
        programs.append(program.is_brief)
        return jitted(program, chosen)

    monkeypatch.setenv("JAXMAL_CACHE", "off")
    monkeypatch.setattr(executables, "_IN_MEMORY", {})
    monkeypatch.setattr(kernel, "_kernel", functools.lru_cache(kernel.Kernel))
    monkeypatch.setattr(executables, "jitted", noted)
    return programs


def left(start, end):
    return 1000 * np.exp(-0.5 * (end - start) - 0.5)


TOOLS = {
    "simulate": lambda model: jm.simulate(model)["A"].values[-1],
    "sweep": lambda model: jm.sweep(model, {"rate": [0.5, 1]})["A"].values[0],
    "evaluate": lambda model: jm.evaluate(model, "A"),
    "sensitivity": lambda model: jm.sensitivity(model, "A").attrs["result"],
}


@pytest.mark.parametrize("tool", TOOLS)
def test_other_dates_compile_nothing(tool, built):
    TOOLS[tool](Decay(start=-0.1, end=3))
    built.clear()
    for start, end in ((-0.1, 3.7), (-0.3, 3.2), (-0.5, 2.6)):
        assert TOOLS[tool](Decay(start=start, end=end)) == pytest.approx(left(start, end), 1e-6)
    assert not built


@pytest.mark.slow
def test_other_dates_compile_nothing_in_a_model_with_delays_and_rounds(built):
    coarse = {"ages": [0, 2, 10, 20], "exposure_classes": 1, "nets.coverage": 0.5}
    model = jm.load("imperial").set(coarse)
    whole = jm.simulate(model.set(end=4))["survey_prevalence"]
    built.clear()
    part = jm.simulate(model.set(end=2.83))["survey_prevalence"][:-1]
    # It starts at its equilibrium, so a further year before the nets changes nothing.
    earlier = jm.simulate(model.set(start=-1, end=3))["survey_prevalence"][12:]
    assert not built
    np.testing.assert_allclose(part, whole[: len(part)], rtol=1e-6)
    np.testing.assert_allclose(earlier, whole[: len(earlier)], rtol=1e-6)


def test_a_table_with_other_times_compiles_nothing(built):
    class Tabled(Decay):
        pace: jm.Table = jm.parameter(1.0, timed=True)

        def schedules(self):
            return {"pace": self.pace}

        def flows(self, y, now):
            return [jm.Flow("A", "B", now.pace, count="moved")]

    def left_after(peak):
        model = Tabled(end=3).set(pace=jm.Table([0, peak, 3], [0.0, 1.0, 1.0]))
        return jm.simulate(model)["A"].values[-1]

    left_after(1.0)
    built.clear()
    assert left_after(2.0) == pytest.approx(1000 * np.exp(-2), 1e-6)
    assert not built


def test_a_model_that_reads_its_own_end_is_compiled_for_each():
    class Paced(Decay):
        def flows(self, y, now):
            return [jm.Flow("A", "B", 1 / self.end, count="moved")]

    for end in (2, 3):
        assert jm.simulate(Paced(end=end))["A"].values[-1] == pytest.approx(1000 / np.e, 1e-6)


def test_a_kernel_is_optimised_once_enough_is_asked_of_it(built, monkeypatch):
    monkeypatch.setattr(kernel, "BRIEF_WORK", 30_000)
    jm.evaluate(Sis(), "prevalence")
    assert set(built) == {True}
    built.clear()
    values = [jm.evaluate(Sis(), "prevalence") for _ in range(20)]
    assert built == [False]
    np.testing.assert_allclose(values, values[0], rtol=1e-12)
    assert values[-1] == pytest.approx(logistic(3), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("model", [Decay(), Delayed()], ids=["plain", "delayed"])
def test_optimised_gradients_are_the_unoptimised_ones(model, monkeypatch):
    name = model.outcome_names()[0]
    brief = jm.sensitivity(model, name)["derivative"]
    monkeypatch.setattr(kernel, "BRIEF_WORK", 0)
    np.testing.assert_allclose(jm.sensitivity(model, name)["derivative"], brief, 1e-9, 1e-9)


@pytest.mark.slow
def test_a_plan_for_other_values_compiles_nothing(built):
    def plan(rate, level):
        found = jm.optimise(Decay(rate=rate), "A", level, choose="boost", between=(0, 9))
        assert found["boost"].item() == pytest.approx(4 * (np.log(1000 / level) - 2 * rate), 1e-3)

    plan(0.5, 100.0)
    built.clear()
    plan(0.4, 150.0)
    # At most, a kernel that has now done enough is optimised.
    assert True not in built and len(built) <= 1


def monthly_counts(months):
    edges = 2020 + np.arange(months + 1) / 12
    counts = np.random.default_rng(0).poisson(300, months)
    return pd.DataFrame({"start": edges[:-1], "end": edges[1:], "count": counts})


@pytest.mark.slow
def test_a_file_that_has_grown_by_a_month_compiles_nothing(built):
    def forecast(months):
        result = jm.forecast(jm.load("district"), monthly_counts(months), 3)
        return result["count"].sel(quantile=0.5)

    forecast(41)
    built.clear()
    np.testing.assert_allclose(forecast(42), 300, rtol=0.1)
    assert not built


@pytest.mark.slow
def test_a_drift_fitted_to_a_further_month_compiles_nothing_and_has_no_spare_knot(built):
    def drift(months):
        model = jm.load("district").set(end=2021)
        fitted = jm.fit(model, monthly_counts(months), drift="contact_rate")
        np.testing.assert_allclose(fitted.result["fitted"], 300, rtol=0.1)
        return fitted.model.get("drift.contact_rate")

    drift(19)
    built.clear()
    assert drift(20).times[-1] == pytest.approx(2020 + 20.5 / 12)
    # At most, a kernel that has now done enough is optimised.
    assert True not in built


def test_a_concrete_model_within_jit_is_still_checked_as_it_runs():
    assert np.isnan(jax.jit(lambda lasts: jm.evaluate(Decay().set(lasts=lasts), "A"))(-1.0))


@pytest.mark.slow
def test_a_bare_gradient_of_a_threshold_uses_the_kept_kernels(built):
    def enough(people):
        return jm.threshold(Decay().set(people=people), "boost", "A", 10, between=(0, 24))

    # A = people exp(-1 - boost / 4).
    slope = jax.grad(lambda people: enough(people)["threshold"])
    assert slope(1000.0) == pytest.approx(4 / 1000, rel=1e-4)
    assert built
    built.clear()
    assert slope(500.0) == pytest.approx(4 / 500, rel=1e-4)
    assert not built
