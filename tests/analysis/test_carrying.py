"""A fit's uncertainty in runs, comparisons and sweeps; totals over patches; outcomes made on the spot."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from inference.problems import Arrivals, Product, logistic, periods
from scipy import optimize, stats

import jaxmal as jm


class Towns(jm.Model):
    """People fall ill at a steady rate, and nobody recovers."""

    compartments = ("S", "I")
    patches = ("north", "south")
    end = 1
    people: float = jm.parameter((1000.0, 3000.0), by="patch")
    rate: float = jm.parameter((0.2, 1.0), by="patch")

    def initial(self):
        return {"S": self.people}

    def flows(self, y, now):
        return [jm.Flow("S", "I", self.rate, count="cases")]

    def outputs(self, y, now):
        return {"prevalence": y.I / y.population, "beds": 0.1 * y.I}

    def units(self):
        return {"beds": "people"}

    def outcomes(self):
        return {
            "cases": jm.Total("cases", 0, 1),
            "incidence": jm.Incidence("cases", 0, 1, elimination=1),
            "prevalence": jm.Level("prevalence", 1),
            "beds": jm.Level("beds", 1),
        }


def ill(south=1.0, t=1.0):
    return 1000 * -np.expm1(-0.2 * t) + 3000 * -np.expm1(-south * t)


def test_totals_add_people_and_pool_shares():
    expected = {
        "cases": ill(),
        "incidence": ill() / 4,
        "prevalence": ill() / 4000,
        "beds": ill() / 10,
    }
    totals = [f"{name}.total" for name in expected]
    swept = jm.sweep(Towns(), {"rate.south": [1.0]}, outcomes=totals)
    assert [swept[name].item() for name in totals] == pytest.approx(
        list(expected.values()), rel=1e-5
    )
    assert "cases.total" not in Towns().outcome_names()


@pytest.mark.slow
def test_every_tool_takes_a_total():
    model = Towns()
    assert jm.evaluate(model, "cases.total") == pytest.approx(ill(), rel=1e-5)
    assert jm.threshold(model, "rate.south", "cases.total", ill(0.5))["threshold"] == pytest.approx(
        0.5, rel=1e-5
    )
    slope = jm.sensitivity(model, "cases.total", "rate.south")["derivative"].item()
    assert slope == pytest.approx(3000 / np.e, rel=1e-4)
    series = jm.sensitivity_over_time(model, "prevalence.total", "rate.south", [0.5])
    assert series["result"].item() == pytest.approx(ill(t=0.5) / 4000, rel=1e-5)


def test_a_patch_may_be_called_total():
    model = Towns().set(patches=["total", "south"])
    assert jm.evaluate(model, "cases.total") == pytest.approx(1000 * -np.expm1(-0.2), rel=1e-5)


@dataclasses.dataclass(frozen=True)
class Apart(jm.Outcome):
    def times(self):
        return (1.0,)

    def read(self, run):
        return run.states["I"][-1]


def test_a_sweep_of_a_table_over_a_grid_with_an_outcome_made_on_the_spot(tmp_path):
    table, rates = pd.DataFrame({"people.south": [10.0, 30.0, 20.0]}), np.array([0.5, 2.0])
    options = {"points": table, "outcomes": {"early": jm.Total("cases", 0, 0.25)}}
    result = jm.sweep(Towns(), {"rate.south": rates}, store=tmp_path / "s.zarr", **options)
    assert result["early.south"].dims == ("point", "rate.south")
    np.testing.assert_allclose(
        result["early.south"], table.to_numpy() * -np.expm1(-rates / 4), rtol=1e-5
    )
    assert jm.open_result(tmp_path / "s.zarr").equals(result)
    assert len(jm.to_table(result)) == 6
    assert "median of 3 rows" in jm.plot(result).get_suptitle()
    later = jm.sweep(Towns(), {"rate.south": rates}, outcomes=jm.Level("I", 2.0))
    np.testing.assert_allclose(later["I.south"], 3000 * -np.expm1(-2 * rates), rtol=1e-5)
    with pytest.raises(jm.InputError, match="Apart has no total"):
        jm.sweep(Towns(), {"rate.south": rates}, outcomes=[Apart(), "Apart.total"])


def test_trajectories_at_points():
    rates = np.array([0.5, 1.0, 2.0])
    runs = jm.simulate(Towns(), [0.5, 1], points={"rate.south": rates})
    expected = 3000 * -np.expm1(-np.outer(rates, [0.5, 1]))
    np.testing.assert_allclose(runs["I"].sel(patch="south"), expected, rtol=1e-5)
    np.testing.assert_allclose(
        jm.bands(runs)["I"].sel(patch="south", quantile=0.5), expected[1], rtol=1e-5
    )
    assert list(jm.to_table(runs)["rate.south"].unique()) == list(rates)


@pytest.mark.slow
def test_a_fit_gives_runs_and_comparisons_their_intervals(cli):
    model = Arrivals().set(patches=["a", "b"])
    data = pd.concat(periods(np.arange(3.0), [n, n], place=p) for p, n in (("a", 10), ("b", 40)))
    fitted = jm.fit(model, data, "rate.*").model
    # Cases a year have gamma posteriors, and so has their sum.
    yearly = {
        k: stats.gamma(n, scale=0.5).ppf([0.025, 0.975])
        for k, n in (("a", 21), ("b", 81), ("all", 102))
    }
    run = jm.simulate(fitted, [2, 3]).isel(time=1)
    for place in "ab":
        ends = [run[f"cases_{end}"].sel(patch=place) for end in ("lower", "upper")]
        np.testing.assert_allclose(ends, yearly[place], rtol=0.07)
    assert "cases_lower" not in jm.simulate(fitted, bands=False)

    jm.save_scenario(fitted, "fitted.toml")
    status, said, _ = cli("compare fitted.toml --set share=0.4 --times 2,3")
    assert (status, "From 2 to 3" in said, "95% interval" in said) == (0, True, True)
    ends = ["cases_averted_lower", "cases_averted_upper"]
    by_place = pd.read_csv("results/comparison.csv").set_index("patch")
    np.testing.assert_allclose(by_place.loc["a", ends], yearly["a"] / 5, rtol=0.07)
    total = pd.read_csv("results/comparison_total.csv").iloc[0]
    np.testing.assert_allclose(total[ends], yearly["all"] / 5, rtol=0.04)
    # Only paired draws know that the share is certain.
    np.testing.assert_allclose(
        total[["share_averted_lower", "share_averted_upper"]], 0.2, rtol=1e-6
    )
    assert (total["counted_from"], total["counted_to"]) == (2, 3)


@pytest.mark.slow
def test_each_outcome_of_a_plan_has_its_own_level():
    class TwoTargets(Product):
        def outputs(self, y, now):
            return {"share": y.I / 1000}

        def outcomes(self):
            cases = jm.Total("cases", 3, 4, elimination=600.0)
            return {"cases": cases, "share": jm.Level("share", 4, elimination=0.1)}

    infected = logistic(4.0, 10, 3.0)[0]
    needed = optimize.brentq(lambda c: logistic(4 * (1 - c), infected, 1.0)[0] - 100, 0.55, 0.99)
    plan = jm.optimise(TwoTargets(), ["cases", "share"], choose="coverage")
    assert plan["coverage"] == pytest.approx(needed, rel=5e-3)
