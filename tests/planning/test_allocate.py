"""Plans for districts, against enumeration and against single runs."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmal as jm
from jaxmal.planning.knapsack import Effort, Knapsack, total
from jaxmal.planning.steady_appraiser import between_corners, corners

COARSE = {"ages": [0, 0.25, 2, 5, 10, 20], "exposure_classes": 2}
DISTRICTS = pd.DataFrame(
    {"district": ["North", "South"], "population": 1e5, "prevalence": 0.3, "resistance": 0.5}
)


def best_choice(costs, gains, budget):
    return Knapsack(costs, gains).best(budget, Effort()).choice


@pytest.mark.parametrize("seed", range(12))
def test_the_choice_is_the_best_of_all(seed, capfd):
    random = np.random.default_rng(seed)
    costs = random.integers(0, 40, (6, 5)) * 10.0 ** random.integers(0, 7)
    gains = np.sqrt(costs) * random.normal(1, 0.6, costs.shape)
    gains[random.random(costs.shape) < 0.1] = np.nan
    costs[:, 0] = gains[:, 0] = 0
    every = np.array(list(itertools.product(range(5), repeat=6)))
    spent, gained = (each[np.arange(6), every].sum(1) for each in (costs, gains))
    # A plan that costs exactly the budget is allowed, and one a hair over is not.
    exact = total(costs, best_choice(costs, gains, spent.max() / 3))
    for budget in (0, exact, exact * (1 - 1e-9), spent.max()):
        choice = best_choice(costs, gains, budget)
        assert total(costs, choice) <= budget
        assert total(gains, choice) == pytest.approx(np.nanmax(gained[spent <= budget]), rel=1e-9)
    assert capfd.readouterr().out == ""


def test_two_districts_that_are_alike_each_win_half_the_draws():
    costs, gains = np.array([[0.0, 1]] * 3), np.array([[0.0, 10], [0, 10], [0, 50]])
    drawn = [
        best_choice(costs, draw, 2) for draw in between_corners(0.8 * gains, gains, 1.2 * gains)
    ]
    np.testing.assert_allclose(np.mean(drawn, 0), [0.5, 0.5, 1], atol=0.12)


def test_given_ranges_replace_the_assumed_ones():
    table = pd.DataFrame({"prevalence": 0.5, "resistance": 0.9, "prevalence_low": [0.2, np.nan]})
    expected = [[0.2, 1], [1 / 2.3, 1], [1.3 / 2.3, 0.75], [1.3 / 2.3, 0.75]]
    np.testing.assert_allclose(corners(table), expected)


@pytest.mark.slow
def test_from_a_file_to_a_plan(cli):
    model = jm.load("imperial").set(COARSE)
    jm.save_scenario(model, "coarse.toml")
    Path("d.csv").write_text(
        "District;Population;Prevalence (%);Resistance (%);treated\n"
        "Lake;200000;45,5;80;0,3\nHills;90000;6;10;0,5\nSwamp;50000;99;50;0,4\n=Coast;120000;25;40;0,4\n"
    )
    status, said, errors = cli("allocate coarse.toml --districts d.csv --budget 7e5")
    assert (status, "averts" in said) == (0, True)
    assert "so high a prevalence: Swamp" in errors
    plan, frontier, options = (
        pd.read_csv(f"results/{name}.csv") for name in ("plan", "frontier", "options")
    )
    assert plan["status"].tolist() == ["ok", "ok", "unreachable", "ok"]
    assert plan["firmness"].dropna().between(0, 1).sum() == 3

    by_district = options.dropna().groupby("district")[["cost", "cases_averted"]]
    every = np.array(list(itertools.product(*(g.to_numpy() for _, g in by_district)))).sum(1)
    for budget, averted in frontier[["budget", "cases_averted"]].to_numpy():
        assert averted == pytest.approx(every[every[:, 0] <= budget, 1].max())
    assert (frontier["budget"].min(), len(every)) == (0, 16**3)
    assert frontier["budget"].max() >= every[:, 0].max()
    columns = ["cost", "cases_averted", "deaths_averted", "dalys_averted"]
    np.testing.assert_allclose(plan[columns].sum(), frontier.set_index("budget").loc[7e5, columns])

    lake = model.set(population=2e5, resistance=0.8, treated=0.3, eir=plan["eir"][0], end=4)
    coverage = [0, 0.8]
    measures = {"nets.coverage": coverage, "nets.pbo": [0, 1], "spraying.coverage": coverage}
    runs = jm.sweep(lake, points=measures)
    assert runs["prevalence"][0] == pytest.approx(0.455)
    row = options.set_index(["district", "choice"]).loc["Lake", "PBO nets + spraying"]
    assert row["cost"] == pytest.approx(0.8 * 2e5 * ((2.63 + 1.5) / 1.8 + 3 * 7.44))
    for name in ("cases", "deaths", "dalys"):
        assert row[f"{name}_averted"] == pytest.approx(-np.diff(runs[name])[0], rel=1e-4)

    # Districts that differ only in their people are run once.
    twins = DISTRICTS.assign(population=[2e5, 5e4], prevalence=0.455, resistance=0.8, treated=0.3)
    by_head = jm.allocate(model, twins, 1e6, ranges=False)["options.cases_averted"]
    np.testing.assert_allclose(
        by_head, np.outer([1, 0.25], options.loc[:15, "cases_averted"]), 1e-4
    )

    # The options that it wrote are there to be edited.
    text = Path("results/options.toml").read_text()
    Path("dear.toml").write_text(text.replace("dollars = 1.50", "dollars = 1e4"))
    with pytest.warns(jm.ResultWarning, match="Swamp"):
        dear = jm.allocate(
            model, "d.csv", 7e5, objective="deaths", options="dear.toml", ranges=False
        )
    assert set(dear["option"].values) == {"nothing new", "SMC"}
    stored = jm.open_result("results/plan.nc")
    np.testing.assert_allclose(jm.to_table(stored, "frontier"), frontier)
    assert jm.plot(stored, "frontier").axes[0].get_ylabel() == "cases averted"


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"population": None}, "a column population"),
        ({"resistance": None}, "Set resistance"),
        ({"district": "North"}, "'North' has two rows"),
        ({"district": ["North", "Grand Total"]}, "looks like a total"),
        ({"prevalence": [0.3, 30]}, "South: prevalence is 30"),
        ({"population": [1, -1]}, "South: population is -1"),
        ({"nets.coverage": 0.5}, "give existing_nets.coverage"),
        ({"resistance_high": 0.1}, "North: resistance_high is on the wrong side"),
    ],
)
def test_slips_in_the_districts(change, said):
    with pytest.raises(jm.InputError, match=said):
        jm.allocate(jm.load("imperial"), DISTRICTS.assign(**change).dropna(axis=1), 1e6)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("dollars = 2.02", "dollars = '2.02'", "Give a plain number"),
        ("dollars = 2.02", "dolars = 2.02", "has the key 'dolars'"),
        ('"PBO nets"\nkind = "nets"', '"PBO nets"\nkind = "new"', "Give them the same kind"),
        ('"nets.pbo" = 1', '"nets.pbo" = 100', "outside its range"),
        ('name = "PBO nets"', 'name = "SMC"', "Two options are named"),
    ],
)
def test_slips_in_the_options(tmp_path, old, new, said):
    text = (Path(jm.__file__).parent / "io" / "options.toml").read_text()
    (tmp_path / "o.toml").write_text(text.replace(old, new))
    with pytest.raises(jm.InputError, match=said):
        jm.allocate(jm.load("imperial"), DISTRICTS, 1e6, options=tmp_path / "o.toml")
