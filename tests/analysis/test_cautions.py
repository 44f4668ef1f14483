"""Questions whose answers are right, and would mislead."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from toys import Decay

import jaxmal as jm
from jaxmal.analysis.cautions import caution


@pytest.mark.slow
def test_an_intervention_after_the_outcome():
    late = Decay(opens=2.5)
    with pytest.warns(jm.ResultWarning, match="boost first acts in 2.5, but this result ends in 2"):
        jm.sweep(late, {"boost": [0, 1]})
    with pytest.warns(jm.ResultWarning, match="first acts"):
        plan = jm.optimise(late, "A", budget=500, choose="boost", between=(0, 1))
    assert plan.attrs["cost"] == 0
    jm.sweep(late, {"boost": [0, 1], "opens": [1, 2.5]})


@pytest.mark.slow
def test_a_campaign_after_the_window(cli):
    status, said, errors = cli("sweep assembly --set mda.start=2027-07-01 --vary connectedness=0")
    assert (status, "mda.coverage first acts in Jul 2027" in errors) == (0, True)
    assert "incidence: clinical cases per 1,000 in 12 months, Jan 2019 to Jan 2020" in said


@pytest.mark.slow
def test_a_patch_that_is_set_and_then_varied(cli):
    _, _, errors = cli("sweep assembly --set mda.coverage.patch2=50% --vary mda.coverage=0.2")
    assert "--set mda.coverage.patch2 has no effect" in errors


def test_a_short_window_has_no_level_of_elimination(assembly):
    with pytest.raises(jm.InputError, match=r"in 3 months, Jan 2019 to Apr 2019\) has no level"):
        jm.threshold(assembly.set({"window.end": 2019.25}), "mda.coverage", "incidence.patch1")


def test_ages_are_not_taken_for_a_surveys(cli):
    status, _, errors = cli("equilibrium griffin --prevalence 0.3 --ages 0,5")
    assert (status, "survey.age_from" in errors) == (2, True)


def test_a_search_that_stops_short_or_moves_nothing():
    with pytest.warns(jm.ResultWarning, match="holds only up to rate = 2"):
        short = jm.threshold(Decay(), "rate", "A", 1.0)
    assert short["best_outcome"] == pytest.approx(1000 * np.exp(-4.5), rel=1e-6)
    with pytest.warns(jm.ResultWarning, match="does not change with rate"):
        jm.threshold(Decay(people=0), "rate", "A", 1.0)


def fitted_until_1_5(model):
    times = np.linspace(0, 1.5, 13)
    moved = jm.simulate(model, times)["moved"].values[1:].round()
    return jm.fit(
        model, pd.DataFrame({"start": times[:-1], "end": times[1:], "count": moved}), "rate"
    )


@pytest.mark.slow
def test_a_fit_names_the_past_that_it_assumes_and_guards_it(cli):
    fit = fitted_until_1_5(Decay())
    assert (
        "Its people: 1,000. Its past interventions shape the fit: opens = 1." in fit.result.assumed
    )
    jm.sweep(fit.model, points=fit.draws(3))
    with pytest.warns(jm.ResultWarning, match="changes boost, which acted before"):
        jm.sweep(fit.model, {"boost": [0, 1]})
    Path("edited.toml").write_text(jm.to_toml(fit.model).replace("opens = 1.0", "opens = 1.7"))
    assert (
        "changes opens, which acted before the fitted data end in 1.5"
        in cli("simulate edited.toml")[2]
    )


@pytest.mark.parametrize("model", [Decay(opens=1.6), Decay(boost=0)], ids=["future", "off"])
@pytest.mark.slow
def test_an_intervention_that_the_fit_did_not_feel_is_free_to_change(model):
    fit = fitted_until_1_5(model)
    assert "interventions" not in fit.result.assumed
    jm.sweep(fit.model.set(opens=1.7), {"boost": [0, 1]})


@pytest.mark.slow
def test_a_planned_date_is_searched_after_the_fitted_years():
    fit = fitted_until_1_5(Decay(opens=1.6))
    found = jm.threshold(fit.model, "opens", "A", 300)
    assert (found.attrs["lower"], found["status"].item()) == (1.5, "found")
    with pytest.warns(jm.ResultWarning, match="changes opens, which acted before"):
        jm.sweep(fit.model, {"opens": [1, 1.7]})
    with pytest.warns(jm.ResultWarning, match="changes opens, which acted before"):
        jm.threshold(fit.model, "opens", "A", 300, between="1:2")


def test_changes_that_leave_the_fitted_years_as_they_were():
    model = jm.load(Path(__file__).parents[1] / "formats" / "1" / "fitted.toml")
    resistance = jm.Table(["2027-01-01", "2029-01-01"], [0.05, 0.3], hold=True)
    changed = model.set({"patches": ["south", "north"], "treatment.failure": resistance})
    # Warnings are errors here.
    caution(changed, {"treatment.failure.knot2": 0.1}, 2029)
    with pytest.warns(jm.ResultWarning, match=r"changes treatment\.failure"):
        caution(changed, {"treatment.failure.knot1": 0.1}, 2029)


def test_a_parameter_that_cannot_reach_the_result():
    griffin = jm.load("griffin").set(mu=0.2, Q0=0.5)
    with pytest.warns(jm.ResultWarning, match="mu, Q0 cannot change cases or prevalence"):
        caution(griffin, {}, 2030)
    # Warnings are errors here.
    caution(griffin, {"change.density": 0.5}, 2030)
    caution(griffin.set({"change.treated": 0.5}), {}, 2030)


def test_the_terms_of_an_intervention_that_is_off(cli):
    district = jm.load("district")
    with pytest.warns(jm.ResultWarning, match="there is no MDA until you set mda.coverage"):
        caution(district, {"mda.start": 2025}, 2030)
    caution(district, {"mda.start": 2025, "mda.coverage.district": 0}, 2030)
    assert "mda.start cannot change" in cli("simulate district --set mda.start=2025")[2]
    assert not cli("simulate district --set mda.start=2025 --set mda.coverage=0")[2]
