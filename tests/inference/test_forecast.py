"""Forecasts, and fits with time-varying effects, on synthetic counts that no jaxmal model made."""

from pathlib import Path

import numpy as np
import optax
import pandas as pd
import pytest
from inference.problems import periods
from scipy import signal, stats

import jaxmal as jm
from jaxmal.dates import to_days, to_years
from jaxmal.inference import pooling
from jaxmal.inference.periods_ahead import following

MONTHS = pd.period_range("2020-01", periods=54, freq="M")


def panel(places, seed=0):
    """Seasonal, drifting counts from tens to thousands, which rise with the rain two months before."""
    random, t = np.random.default_rng(seed), np.arange(len(MONTHS))
    tables = []
    for number in range(places):
        rain = random.gamma(4, 25, len(t) + 2)
        logs = 4 + number % 4 + 0.6 * np.cos(2 * np.pi * (t - number % 3) / 12)
        logs += random.normal(0, 0.08, len(t)).cumsum() + 0.2 * (rain[:-2] - 100) / 50
        columns = {"place": f"p{number:02}", "period": MONTHS.astype(str), "population": 400_000}
        tables.append(
            pd.DataFrame(columns | {"cases": random.poisson(np.exp(logs)), "rain": rain[2:]})
        )
    return pd.concat(tables, ignore_index=True)


def forecast(cli, table, options=""):
    table.to_csv("cases.csv", index=False)
    status, said, errors = cli(f"forecast --data cases.csv --count cases --horizon 6 {options}")
    found = pd.read_csv("results/forecast.csv")
    return (
        found.pivot(index=["place", "start"], columns="quantile", values="count"),
        status,
        said + errors,
    )


@pytest.mark.slow
def test_intervals_cover_what_follows_and_beat_last_year(cli):
    whole = panel(24)
    bands, status, _ = forecast(cli, whole[whole["period"] < "2024"])
    assert status == 0
    table = pd.read_csv("results/forecast.csv")
    assert list(table.columns) == ["place", "origin", "start", "end", "quantile", "count"]
    assert table.iloc[-1, 1:4].tolist() == ["2024-01-01", "2024-06-01", "2024-07-01"]
    truth = whole[whole["period"] >= "2024"]["cases"].to_numpy()
    last_year = whole[whole["period"].between("2023-01", "2023-06")]["cases"].to_numpy()
    assert 0.88 <= ((bands[0.025] <= truth) & (truth <= bands[0.975])).mean() <= 0.995
    assert 0.35 < ((bands[0.25] <= truth) & (truth <= bands[0.75])).mean() < 0.65
    assert abs(np.log(bands[0.5] / truth)).mean() < 0.85 * abs(np.log(last_year / truth)).mean()


@pytest.mark.slow
def test_a_campaign_changes_the_forecast_from_its_date_on(cli):
    past = panel(2).query("period < '2024'")
    usual = forecast(cli, past)[0][0.5].unstack()
    dosed = forecast(cli, past, "--set mda.start=2024-03-01 --set mda.coverage=0.8")[0][
        0.5
    ].unstack()
    np.testing.assert_allclose(dosed.iloc[:, :2], usual.iloc[:, :2], rtol=0.02)
    assert (dosed.iloc[:, 3:] < 0.8 * usual.iloc[:, 3:]).all(axis=None)
    table = pd.read_csv("results/forecast_difference.csv").query("name == 'p00'")
    by_month = table[:-1]
    np.testing.assert_allclose(by_month["without"], usual.loc["p00"], rtol=0.02)
    np.testing.assert_allclose(by_month.filter(like="difference")[:2], 0, atol=0.1)
    np.testing.assert_allclose(
        by_month["difference"][3:], (dosed - usual).loc["p00"][3:], rtol=0.15
    )
    assert (
        table["difference_lower"].iloc[-1]
        < by_month["difference"].sum()
        < table["difference_upper"].iloc[-1]
        < 0
    )
    title = jm.plot(jm.open_result("results/forecast.nc")).get_suptitle().replace("\n", " ")
    assert "MDA coverage 80%, MDA start Mar 2024" in title
    (totals,) = jm.plot(jm.open_result("results/forecast.nc"), "totals").axes
    (without,) = [line for line in totals.lines if "without" in line.get_label()]
    np.testing.assert_allclose(without.get_ydata(), usual.sum(), rtol=0.1)


@pytest.mark.slow
def test_a_campaign_in_the_past_gets_no_baseline():
    rows = panel(2).query("period < '2024'")
    rows.to_csv("cases.csv", index=False)
    model, data = jm.load("district"), jm.read_cases("cases.csv", count="cases", population=True)
    dosed = model.set({"mda.start": "2023-10-01", "mda.coverage": 0.8})
    with pytest.warns(jm.ResultWarning, match="they act before the last count"):
        result = jm.forecast(dosed, data, 6, baseline=model)
    assert "baseline.count" not in result
    assert result["count"].notnull().all()


@pytest.mark.slow
def test_late_places_and_a_row_of_totals(cli):
    past = panel(3).query("period < '2024'").assign(zone="North").drop(columns="rain")
    past.loc[(past["place"] == "p01") & (past["period"] == "2023-11"), "cases"] *= 6
    past = past[(past["place"] == "p00") | (past["period"] < "2023-12")]
    total = past.groupby("period", as_index=False)[["cases", "population"]].sum()
    table = pd.concat([past, total.assign(place="Total")])
    _, status, said = forecast(cli, table, "--place place --region zone")
    assert status == 0
    alerts = pd.read_csv("results/alerts.csv", index_col="place")
    assert alerts.loc["p01", ["alert", "period_start"]].tolist() == ["high", "2023-11-01"]
    assert alerts.loc["p02", "alert"] == "missing"
    assert "in 3 of the 4 places, with the most in p0" in " ".join(said.split())

    result = jm.open_result("results/forecast.nc")
    with pytest.raises(jm.InputError, match="only some"):
        jm.plot(result.sel(place=["p01"]), "totals")
    jm.save_report(result.sel(place=["p01", "p02"]), "part")
    page = Path("part/forecast.html").read_text()
    assert "part of a forecast" in page
    assert "the forecast is" not in page
    # Version 0.2.0 kept no more than these.
    jm.save_report(result[["count", "observed"]], "old")
    assert "with no totals or alerts" in Path("old/forecast.html").read_text()


@pytest.mark.slow
def test_no_place_can_be_forecast(cli):
    _, status, said = forecast(cli, panel(2).query("period < '2020-06'"), "--place place")
    assert status == 1
    assert "No place could be forecast" in said


@pytest.mark.slow
def test_alerts_totals_and_the_files_for_others(cli):
    past = panel(8).query("period < '2024'")
    is_last = past["period"] == "2023-12"
    factors = past["place"].map({"p01": 5, "p02": 0.1, "p03": np.nan}).where(is_last, 1)
    factors[is_last & ~past["place"].isin(["p01", "p02", "p03"])] = 1
    past = past.assign(cases=(past["cases"] * factors).round())
    past["zone"] = np.where(past["place"] < "p03", "North", "South")
    options = "--place place --region zone --samples 4000 --format hubverse --report"
    bands, status, said = forecast(cli, past, options)
    assert status == 0
    alerts = pd.read_csv("results/alerts.csv", index_col="place")["alert"].to_dict()
    assert alerts == {"p01": "high", "p02": "low", "p03": "missing"}
    for text in (said, Path("results/forecast.html").read_text()):
        assert "far above what was expected in p01" in text
        assert "reports may be missing in p02" in text

    samples = pd.read_csv("results/forecast_samples.csv")
    north = samples[samples["place"] < "p03"].groupby("sample")["count"].sum()
    totals = pd.read_csv("results/forecast_totals.csv", index_col="quantile")
    whole = totals.query("name == 'North' and start == '2024-01-01' and end == '2024-07-01'")
    np.testing.assert_allclose(whole["count"], north.quantile(whole.index), rtol=0.01)

    hub = pd.read_csv("results/forecast_hubverse.csv")
    assert (hub["output_type"] == "sample").sum() == len(samples)
    row = hub.query("output_type == 'quantile' and output_type_id == 0.5 and horizon == 2").iloc[0]
    assert (row["target_end_date"], row["value"]) == ("2024-02-29", bands[0.5]["p00", "2024-02-01"])


@pytest.mark.slow
def test_intervals_of_totals_hold_shocks_that_places_share():
    """Thirty synthetic countries of eight places each. Independent draws would hold about half."""
    random, edges = np.random.default_rng(1), 2020 + np.arange(55) / 12
    held = []
    for _ in range(30):
        shared = signal.lfilter([0.2], [1, -0.7], random.normal(size=54))
        counts = random.poisson(500 * np.exp(shared + random.normal(0, 0.05, (8, 54))))
        data = pd.concat(
            periods(edges[:49], row[:48], place=f"p{n}") for n, row in enumerate(counts)
        )
        totals = jm.to_table(jm.forecast(jm.load("district"), data, 6), "totals")
        bands = totals.query("level == 'all'")["count"].to_numpy().reshape(7, -1)[:6]
        truths = counts[:, 48:].sum(0)
        held.append((bands[:, 0] <= truths) & (truths <= bands[:, -1]))
    assert 0.85 <= np.mean(held) < 1


@pytest.mark.slow
def test_a_covariate_sharpens_the_months_that_it_foretells(cli):
    whole = panel(12)
    past, truth = whole.query("period < '2024'"), whole.query("'2024' < period < '2024-03'")
    errors = []
    for option in ("", "--covariate contact_rate=rain"):
        medians = forecast(cli, past, option)[0][0.5].unstack().iloc[:, :2].to_numpy()
        errors.append(abs(np.log(medians.ravel() / truth["cases"])).mean())
    assert errors[1] < 0.8 * errors[0]


@pytest.mark.slow
def test_gaps_zeros_and_wrong_populations_spoil_no_other_place(cli):
    past = panel(4).query("period < '2024'")
    place = past["place"]
    past = past.assign(
        cases=past["cases"].mask(place == "p00", 0),
        population=past["population"].mask(place == "p01", 3),
    )
    past = past[
        ((place != "p02") | (past["period"] > "2023-09"))
        & ((place != "p03") | (past.index % 3 > 0))
    ]
    bands, status, said = forecast(cli, past)
    assert (status, "hold NaN: p02." in said, "cannot hold the cases, for p01" in said) == (
        1,
        True,
        True,
    )
    assert bands.loc["p02"].isna().all(axis=None)
    assert bands.loc["p00", 0.9].max() == 0
    for name in ("p01", "p03"):
        assert (
            0.5
            < bands.loc[name, 0.5].mean() / past[past["place"] == name]["cases"][-12:].mean()
            < 2
        )


@pytest.mark.slow
def test_a_backtest_sees_nothing_after_its_origins(cli):
    past = panel(2).query("period < '2024'")
    # The last six months leap tenfold, which only a forecast that saw them could know.
    leapt = past.assign(cases=past["cases"] * np.where(past["period"] > "2023-06", 10, 1))
    assert "The 95% interval held" in forecast(cli, leapt, "--backtest")[2]
    scores = pd.read_csv("results/forecast_backtest.csv").set_index("place")
    counts = leapt.pivot(index="period", columns="place", values="cases")
    np.testing.assert_allclose(scores["error_of_last_year"], counts.diff(12).abs()[-18:].mean())
    assert scores["within_95"].between(0.5, 12 / 18).all()


@pytest.mark.slow
def test_weekly_counts_with_no_population_or_place():
    starts = pd.date_range("2021-01-04", periods=130, freq="7D")
    means = 200 * np.exp(0.7 * np.cos(2 * np.pi * np.arange(138) / 52.18))
    counts = np.random.default_rng(0).poisson(means[:130])
    data = pd.DataFrame({"start": starts, "end": starts + pd.Timedelta(days=7), "count": counts})
    result = jm.forecast(jm.load("district"), data, 8)
    assert result["end"].values[-1] == str((starts[-1] + pd.Timedelta(weeks=9)).date())
    np.testing.assert_allclose(result["count"].sel(quantile=0.5)[0], means[130:], rtol=0.2)


@pytest.mark.slow
def test_a_fit_finds_a_covariate_and_its_scenario_holds_the_drift_to_come(cli):
    panel(2, seed=1).to_csv("cases.csv", index=False)
    varying = "--seasonal contact_rate --drift contact_rate --covariate contact_rate=rain"
    assert (
        cli(f"fit district --set end=2026 --data cases.csv --count cases {varying} --holdout 2024")[
            0
        ]
        == 0
    )
    estimates = pd.read_csv("results/estimates.csv").set_index("parameter")
    assert estimates.loc["lag of rain on contact_rate", ["lower", "upper"]].tolist() == [2, 2]
    assert estimates.loc["effect of rain on contact_rate", "lower"] > 0.1
    rows = pd.read_csv("results/estimates_fitted.csv")
    fitted = rows[~rows["held_out"]]
    assert abs(fitted["residual"].corr(fitted.groupby("place")["residual"].shift())) < 0.3
    model = jm.load("results/estimates.toml")
    run = jm.simulate(model, [rows["start"][0], rows["end"][0]])
    np.testing.assert_allclose(run["treated"][1], rows["fitted"][[0, 54]], rtol=1e-3)

    level = 0.7 * float(jm.evaluate(model, "cases.p00"))
    model = model.set({"vector_control.start": 2025, "vector_control.effect": 0.9})
    found = jm.decision(model, "vector_control.coverage", "cases.p00", level)
    assert found["threshold"] + 0.1 < found["assured"] < 1
    draws = pd.DataFrame(model._study.fitted.draws[1:], columns=model._study.fitted.paths)
    plan = jm.optimise(
        model, "cases.p00", level, choose="vector_control.coverage.p00", probability=0.9
    )
    assert plan["vector_control.coverage.p00"] == pytest.approx(float(found["assured"]), abs=0.005)
    assured = model.set({"vector_control.coverage": float(found["assured"])})
    assert (jm.sweep(assured, points=draws)["cases.p00"] <= level).mean() == pytest.approx(
        0.9, abs=0.01
    )
    runs = jm.simulate_stochastic(model, 32, seed=0, since=2024.5, draw=True)
    assert np.log(runs["outcome_value"].sel(outcome="cases.p00")).std() > 0.15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--horizon 0", "whole number of periods"),
        ("zambia --horizon 3", "--drift PATH"),
        ("--horizon 3 --population people", "no column 'people'"),
    ],
)
def test_bad_questions(cli, options, message):
    panel(1).to_csv("cases.csv", index=False)
    status, _, errors = cli(f"forecast --data cases.csv --count cases {options}")
    assert (status, message in errors) == (2, True)


def noisy_panel(dispersion, places, months):
    edges, random = 2020 + np.arange(months + 1) / 12, np.random.default_rng(0)
    means = 300 * np.exp(0.6 * np.cos(2 * np.pi * (edges[:-1] - 0.2)))
    counts = random.poisson(means * random.gamma(1 / dispersion, dispersion, (places, months)))
    return pd.concat(
        periods(edges, row, place=f"p{n:02}", population=1e5) for n, row in enumerate(counts)
    )


@pytest.mark.slow
def test_very_noisy_counts_get_wide_enough_forecasts():
    data = noisy_panel(1.0, 40, 54)
    bands = jm.forecast(jm.load("district"), data[data["start"] < 2023.99], 6)["count"]
    truth = data[data["start"] > 2023.99]["count"].to_numpy().reshape(40, 6)
    lower, upper = (bands.sel(quantile=share).values for share in (0.025, 0.975))
    assert ((lower <= truth) & (truth <= upper)).mean() == pytest.approx(0.95, abs=0.035)


@pytest.mark.slow
def test_a_fit_with_a_season_has_all_that_a_plain_one_has():
    district = jm.load("district").set(end=2025)
    data = noisy_panel(1.0, 1, 60).assign(place="Gulu District", population=40_000)
    options = {"seasonal": "contact_rate", "likelihood": "negative_binomial"}
    fit = jm.fit(district, data, starts=2, optimiser=optax.adam(0.01), steps=2, **options)
    assert (fit.model.patches, fit.model.get("population")) == (("Gulu District",), 40_000)
    _, lower, upper = fit.estimates.loc["dispersion"]
    assert 0.6 < lower < 1 < upper < 1.8
    assert "2 of 2 starts" in fit.result.convergence
    name = "contact_rate.Gulu District"
    profile = jm.to_table(fit.profile(name)).iloc[0]
    assert profile["lower"] < fit.estimates.loc[name, "estimate"] < profile["upper"]
    with pytest.raises(jm.InputError, match="starts is -5"):
        jm.fit(district, data, starts=-5, **options)
    with pytest.warns(jm.ResultWarning) as warned:
        jm.fit(district, data, seasonal="contact_rate", rounds=0)
    assert "did not converge" in str(warned[0].message)

    density = jm.LogDensity(district, data, **options)
    rows = jm.to_table(fit, "fitted")
    size = 1 / fit.estimates.loc["dispersion", "estimate"]
    expected = stats.nbinom.logpmf(rows["count"], size, size / (size + rows["fitted"])).sum()
    assert density.log_likelihood(density.constrain(density.initial)) == pytest.approx(
        expected, abs=0.3
    )


@pytest.mark.slow
def test_a_forecast_names_the_places_whose_fit_did_not_converge(monkeypatch):
    monkeypatch.setattr(pooling, "_ROUNDS_BEFORE_POOLING", (2, 1))
    monkeypatch.setattr(pooling, "_MOST_ROUNDS", 0)
    with pytest.warns(jm.ResultWarning, match="did not converge for p00"):
        jm.forecast(jm.load("district"), noisy_panel(1.0, 1, 48), 6)


@pytest.mark.parametrize(
    ("frequency", "days"), [("28D", [28] * 3), ("30D", [30] * 3), ("MS", [31, 30, 31])]
)
def test_periods_go_on_at_their_own_length(frequency, days):
    edges = to_years(pd.date_range(end="2023-03-01", periods=9, freq=frequency).to_numpy("M8[D]"))
    assert np.diff(to_days(following(periods(edges, 1), 3))).astype(int).tolist() == days


@pytest.mark.parametrize(
    "edges",
    [
        pd.date_range("2021-02-01", periods=15, freq="2MS"),
        pd.date_range("2019-07-01", periods=11, freq="6MS"),
        pd.date_range("2021-01-01", periods=20, freq="MS") + pd.Timedelta(days=25),
        pd.date_range("2021-01-01", periods=20, freq="SMS-16"),
        pd.date_range("2021-01-04", periods=20, freq="14D"),
        pd.date_range("2021-01-04", periods=20, freq="91D"),
        pd.DatetimeIndex(
            [f"2021-{month:02}-{day:02}" for month in range(1, 6) for day in (1, 11, 21)]
        ),
    ],
    ids=[
        "two months",
        "half years",
        "from the 26th",
        "half months",
        "fortnights",
        "13 weeks",
        "dekads",
    ],
)
def test_any_regular_periods_go_on_as_they_would_have(edges):
    days = edges.to_numpy("M8[D]")
    np.testing.assert_array_equal(to_days(following(periods(to_years(days[:-3]), 1), 3)), days[-4:])


@pytest.mark.slow
def test_a_parameter_may_be_called_transmission():
    class Named(jm.Model):
        compartments = ("S", "I")
        start, end = 2020, 2026
        transmission: float = jm.parameter(3.0, range="(0, inf)")

        def initial(self):
            return {"S": 7000.0, "I": 3000.0}

        def flows(self, y, now):
            force = self.transmission * y.I / y.population
            return [jm.Flow("S", "I", force, count="cases"), jm.Flow("I", "S", 2.0)]

        def abilities(self):
            return jm.Abilities(transmission=jm.Transmission("transmission"))

    data = periods(2021 + np.arange(37) / 12, np.random.default_rng(0).poisson(550, 36))
    np.testing.assert_allclose(
        jm.forecast(Named(), data, 3)["count"].sel(quantile=0.5), 550, rtol=0.1
    )
