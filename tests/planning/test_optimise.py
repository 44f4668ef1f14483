"""Plans against grids and closed forms."""

import numpy as np
import pandas as pd
import pytest
from toys import Decay

import jaxmal as jm

GRID = {"mda.coverage.patch1": "0:0.99:100", "mda.coverage.patch2": "0:0.99:100"}


@pytest.fixture(scope="module")
def unequal(assembly):
    return assembly.set({"connectedness": 0.5, "biting_rate": [18, 11], "population": [2000, 7000]})


@pytest.fixture(scope="module")
def cells(unequal):
    table = jm.to_table(jm.sweep(unequal, GRID))
    return table.assign(
        cost=table["doses.patch1"] + table["doses.patch2"],
        worst=table[["incidence.patch1", "incidence.patch2"]].max(axis=1),
        cases=table["cases.patch1"] + table["cases.patch2"],
    )


@pytest.mark.slow
def test_the_plan_eliminates_and_beats_the_grid(cli, unequal, cells):
    jm.save_scenario(unequal, "s.toml")
    assert cli("optimise s.toml")[0] == 0
    plan = pd.read_csv("results/plan.csv")
    assert plan["cost"].sum() <= cells["cost"][cells["worst"] < 1].min()
    exact = jm.load("results/plan.toml").set({"solver.steps_per_year": 512})
    assert jm.evaluate(exact, "incidence").max() < 1
    np.testing.assert_allclose(plan["cost"], jm.evaluate(exact, "doses"), rtol=1e-4)


@pytest.mark.slow
def test_within_a_budget_it_beats_the_grid(unequal, cells):
    plan = jm.optimise(unequal, budget=6000, prices={"doses": 2})
    assert (plan["cost"].sum() <= 6000, plan["cost"].units) == (True, "dollars")
    assert plan["cases"].sum() <= cells["cases"][cells["cost"] <= 3000].min()


@pytest.mark.slow
def test_choosing_start_times_matches_the_best_of_a_scan(unequal):
    alone = unequal.set({"mda.coverage.patch2": 0})
    starts = {"mda.start.patch1": "2018.4:2019.1:29"}
    needed = [
        jm.threshold(alone, "mda.coverage.patch1", name, vary=starts)
        for name in alone.outcome_names("incidence")
    ]
    scan = np.maximum(*(each["threshold"] for each in needed))
    points = {"mda.start.patch1": scan["mda.start.patch1"], "mda.coverage.patch1": scan}
    points = pd.DataFrame({path: each.values for path, each in points.items()}).dropna()
    doses = jm.sweep(alone, points=points)["doses.patch1"].values
    levers = {"choose": "mda.coverage.patch1", "timing": "mda.start.patch1"}
    plan = jm.optimise(alone, **levers, start_between=(2018.4, 2019.1))
    assert plan["status"] == "met"
    assert plan["cost"].item() == pytest.approx(doses.min(), rel=2e-3)
    best = points["mda.start.patch1"].iloc[doses.argmin()]
    assert plan["mda.start.patch1"].item() == pytest.approx(best, abs=0.03)


@pytest.mark.slow
def test_a_users_model_with_a_rising_cost():
    # Cases are exp(-boost / 4) in each patch, so the budget is best split evenly.
    model = Decay(patches=("a", "b"))
    budget = 2 * 1000 * (0.9 + 5 * 0.9**20 / 20)
    plan = jm.optimise(model, "A", budget=budget, choose="boost", between=(0, 1), last_mile=5)
    np.testing.assert_allclose(plan["boost"], 0.9, atol=2e-3)


def test_it_says_when_no_plan_can_meet_the_target(cli):
    jm.save_scenario(Decay(), "s.toml")
    status, _, errors = cli("optimise s.toml --choose boost --between 0:1 --outcome A --level 5")
    assert (status, "No plan meets the target" in errors) == (1, True)
    assert list(pd.read_csv("results/plan.csv")["status"]) == ["unreachable"]


def test_a_lever_that_acts_from_the_start():
    plan = jm.optimise(Decay(boost=0), "A", 100, choose="rate", between=(0, 5))
    assert plan["rate"].item() == pytest.approx(np.log(10) / 2, rel=1e-3)
