"""Fits against SciPy's likelihoods and optimiser, and against simulated truth."""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize, stats
from toys import Decay, Sis, logistic

import jaxmal as jm
from jaxmal.inference.posing import Options, pose

EDGES = np.linspace(0, 3, 25)
FREE = ["beta", "recovery"]


def infections(start, end, beta=6.0, recovery=4.0):
    """In closed form: the rise in prevalence, and those who recovered meanwhile."""

    def until(t):
        growth = beta - recovery
        spent = np.log1p(0.02 * beta / growth * np.expm1(growth * t)) / beta
        return 10_000 * (logistic(t, beta, recovery) + recovery * spent)

    return until(np.asarray(end)) - until(np.asarray(start))


def counts(seed, dispersion=0.0, reporting=1.0):
    random, mean = np.random.default_rng(seed), reporting * infections(EDGES[:-1], EDGES[1:])
    mean = mean * random.gamma(1 / dispersion, dispersion, mean.size) if dispersion else mean
    return pd.DataFrame({"start": EDGES[:-1], "end": EDGES[1:], "count": random.poisson(mean)})


def scipy_loss(values, data):
    return -stats.poisson.logpmf(
        data["count"], infections(data["start"], data["end"], *values)
    ).sum()


@pytest.fixture(scope="module")
def fitted():
    return jm.fit(Sis(beta=9, recovery=3), counts(0), FREE)


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_log_likelihoods_match_scipy_on_ragged_data(likelihood):
    data = pd.DataFrame(
        {
            "start": [0.1, 0.3, 0.2, 1.0, 2.0, 1.5, 0.0],
            "end": [0.3, 1.0, 2.9, 1.1, 2.5, 1.5, 0.0],
            "count": [110, 900, 9000, np.nan, 0, 31, 1],
            "tested": [*[np.nan] * 5, 200, 50],
        }
    )
    options = {"likelihood": likelihood, "missed": "prevalence", "width": 2.0}
    density = jm.LogDensity(Sis(), data, ["beta", "reporting"], **options)
    seen = data.iloc[[0, 1, 2, 4]]
    mean = 0.6 * infections(seen["start"], seen["end"])
    spread = stats.poisson(mean) if likelihood == "poisson" else stats.nbinom(5, 5 / (5 + mean))
    expected = spread.logpmf(seen["count"]).sum()
    expected += stats.binom.logpmf([31, 1], [200, 50], logistic(np.array([1.5, 0]))).sum()
    expected += np.log(1 - 1 / (1 + (logistic(3) / 0.01) ** 0.5))
    values = {"beta": 6.0, "reporting": 0.6, "dispersion": 0.2}
    assert density.log_likelihood(values) == pytest.approx(expected, rel=1e-7)


def test_the_density_has_the_prior_and_the_jacobian():
    priors = {"beta": (3, 12), "recovery": lambda x: jax.scipy.stats.gamma.logpdf(x, 4)}
    density = jm.LogDensity(Sis(), counts(0), FREE, priors=priors)
    expected = -scipy_loss([6, 4], counts(0)) + stats.norm.logpdf(0, 0, np.log(2) / 1.959964)
    assert density(density.initial) == pytest.approx(
        expected + stats.gamma.logpdf(4, 4) + np.log(4)
    )
    assert -np.inf < density(np.array([9.0, 9.0])) < -1e8
    assert density(np.array([20.0, 20.0])) == -np.inf


def test_estimates_and_intervals_match_scipy(fitted):
    best = optimize.minimize(scipy_loss, [6, 4], (counts(0),), "Nelder-Mead", tol=1e-10)
    assert fitted.converged
    assert fitted.result.attrs["log_likelihood"] == pytest.approx(-best.fun, abs=2e-3)
    np.testing.assert_allclose(fitted.estimates["estimate"], best.x, rtol=1e-3)
    assert fitted.model.get("beta") == fitted.estimates["estimate"]["beta"]

    def deviance(beta):
        inner = optimize.minimize_scalar(lambda r: scipy_loss([beta, r], counts(0)), bounds=(3, 5))
        return 2 * (inner.fun - best.fun) - stats.chi2.ppf(0.95, 1)

    ends = [optimize.brentq(deviance, best.x[0], best.x[0] + side) for side in (-0.5, 0.5)]
    profile = jm.to_table(fitted.profile("beta"))
    np.testing.assert_allclose(profile[["lower", "upper"]].iloc[0], ends, rtol=1e-3)

    def means(logs):
        return infections(EDGES[:-1], EDGES[1:], *np.exp(logs))

    logs = np.log(best.x)
    slopes = optimize.approx_fprime(logs, means, 1e-8)
    errors = np.sqrt(np.linalg.inv(slopes.T / means(logs) @ slopes).diagonal())
    wald = np.exp(logs[:, None] + 1.96 * np.outer(errors, [-1, 1]))
    np.testing.assert_allclose(fitted.estimates[["lower", "upper"]], wald, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("likelihood", "dispersion"), [("poisson", 0), ("negative_binomial", 0.02)]
)
def test_intervals_cover_the_truth_95_times_in_100(likelihood, dispersion):
    data = [counts(seed, dispersion) for seed in range(200)]
    with warnings.catch_warnings():
        # Among 200 data sets, a few will look doubtful by chance.
        warnings.simplefilter("ignore", jm.ResultWarning)
        fits = jm.fit(Sis(beta=7, recovery=3), data, FREE, starts=1, likelihood=likelihood)
    assert all(fit.converged for fit in fits)
    covered = [
        (fit.estimates["lower"][:2] < [6, 4]) & (fit.estimates["upper"][:2] > [6, 4])
        for fit in fits
    ]
    assert ((np.mean(covered, axis=0) >= 0.9) & (np.mean(covered, axis=0) <= 0.99)).all()


@pytest.mark.slow
def test_uncertainty_carries_through_to_a_threshold():
    # With a known rate, A = people exp(-1 - boost / 4), so the threshold rises with the estimate.
    data = pd.DataFrame({"start": [0.0], "end": [1.0], "count": [40]})
    fit = jm.fit(Decay(), data, "people", series="moved")
    found = fit.threshold("boost", "A", 10, between=(0, 6), draws=4000)
    # Under a flat prior, the mean of a Poisson count of 40 has a gamma posterior.
    people = stats.gamma(41, scale=1 / (1 - np.exp(-0.5)))
    expected = 4 * np.log(np.append(40 * people.mean() / 41, people.ppf([0.025, 0.8])) / 10) - 4
    sure = fit.threshold("boost", "A", 10, between=(0, 6), draws=4000, probability=0.8)
    assert [found["threshold"], found["lower"], sure["assured"]] == pytest.approx(
        expected, abs=0.06
    )
    assert float(found["unreachable"]) == pytest.approx(people.sf(10 * np.exp(2.5)), abs=0.02)
    assert found["upper"] == np.inf


def test_holdout_rows_are_scored_and_not_fitted():
    data = counts(1)
    spoilt = data.assign(count=data["count"].where(data["end"] <= 2, 0))
    honest, other = jm.fit(Sis(), [data, spoilt], FREE, holdout=2.0)
    np.testing.assert_allclose(honest.estimates, other.estimates, rtol=1e-9)
    held = jm.to_table(honest, "fitted").query("held_out")
    plain = stats.poisson.logpmf(held["count"], held["fitted"]).mean()
    assert honest.result.attrs["holdout_log_score"] == pytest.approx(plain, abs=0.5)
    assert (honest.result.holdout_within_band > 0.8, other.result.holdout_within_band) == (True, 0)


@pytest.mark.slow
def test_doubtful_fits_say_why():
    with pytest.warns(jm.ResultWarning, match="overdispersed"):
        jm.fit(Sis(), counts(2, dispersion=0.05), FREE)
    with pytest.warns(
        jm.ResultWarning, match="cannot tell people and reporting apart|no limit on"
    ) as said:
        jm.fit(Sis(), counts(0, reporting=0.5), ["beta", "people", "reporting"])
    assert "cannot tell people and reporting apart" in str(said[0].message)
    with pytest.warns(jm.ResultWarning) as said:
        stopped = jm.fit(Sis(beta=20), counts(0), FREE, steps=1, rounds=0)
    assert (stopped.converged, "did not converge" in str(said[0].message)) == (False, True)
    early = pd.DataFrame({"start": [0.0], "end": [0.5], "count": [220]})
    with pytest.warns(
        jm.ResultWarning, match="almost nothing about boost|no limit on boost"
    ) as said:
        fit = jm.fit(Decay(), early, ["rate", "boost"], series="moved")
    assert len(said) == 2
    assert fit.estimates.loc["boost", ["lower", "upper"]].tolist() == [0, np.inf]


def test_an_estimate_at_the_edge_converges_with_an_interval():
    data = counts(0, reporting=1.01)
    with pytest.warns(jm.ResultWarning, match="reporting is at the edge"):
        fit = jm.fit(Sis(), data, "reporting")
    assert fit.converged
    expected = [1, 1 - 1.96 / np.sqrt(infections(0, 3)), 1]
    assert fit.estimates.iloc[0].tolist() == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_the_users_own_optimiser_does_the_work(fitted):
    def estimates(optimiser):
        options = {"optimiser": optimiser, "steps": 25, "rounds": 0, "starts": 1}
        return jm.fit(Sis(beta=7), counts(0), FREE, **options).estimates["estimate"]

    with pytest.warns(jm.ResultWarning):
        assert list(estimates(optax.set_to_zero())) == pytest.approx([7, 4])
    np.testing.assert_allclose(estimates(optax.lbfgs()), fitted.estimates["estimate"], rtol=1e-3)


@pytest.mark.slow
def test_from_a_spreadsheet_to_a_scenario_that_other_commands_take(cli, assembly):
    months = pd.date_range("2016-01-01", "2020-01-01", freq="MS")
    years = months.year + (months.day_of_year - 1) / (365 + months.is_leap_year)
    truth = {"population": 3e5, "biting_rate.patch1": 19, "connectedness": 0.3}
    means = jm.simulate(assembly.set(truth), years)["treated"].values[1:]
    table = pd.DataFrame(
        np.random.default_rng(0).poisson(means), columns=["Patch1", "PATCH2"], dtype=float
    )
    table.iloc[3, 0] = np.nan
    table.insert(0, "period", months[:-1].strftime("%Y%m"))
    table.to_excel("cases.xlsx", index=False)
    status, said, _ = cli(
        "fit assembly --set population=3e5 --data cases.xlsx --free biting_rate.patch1 connectedness"
    )
    estimates = pd.read_csv("results/estimates.csv")
    assert (status, "Converged" in said) == (0, True)
    assert list(estimates.columns[:4]) == ["parameter", "estimate", "lower", "upper"]
    assert ((estimates["lower"] < [19, 0.3]) & (estimates["upper"] > [19, 0.3])).all()
    rows = pd.read_csv("results/estimates_fitted.csv", parse_dates=["start_date", "end_date"])
    assert len(rows) == 95
    assert {*rows["start_date"], *rows["end_date"]} == set(months)
    assert jm.load("results/estimates.toml").get("connectedness") == pytest.approx(
        estimates["estimate"][1]
    )
    assert jm.open_result("results/estimates.nc")["place"][0] == "Patch1"
    assert cli("show results/estimates.toml")[0] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--free biting_rate", "'Nowhere' is not a patch"),
        ("--free biting_rate --only Elsewhere", "no place 'Elsewhere'"),
        ("--free biting --only Nowhere=patch1", "Did you mean 'biting_rate'"),
        ("--free biting_rate --only Nowhere=patch1 --series cases", "no counter 'cases'"),
        ("--free biting_rate --only Nowhere=patch1 --set start=2016", "before the model's start"),
        ("--free biting_rate --only Nowhere=patch1 --holdout 2030", "some on each side"),
        ("--free biting_rate --only Nowhere=patch1 --set biting_rate.patch1=3", "to fit each"),
        ("--free biting_rate --only Nowhere=patch1 --prior connectedness=0.1:0.5", "not free"),
    ],
)
def test_bad_fits(cli, options, message):
    Path("c.csv").write_text("month,place,cases\n2015-01,Nowhere,3\n2015-02,Nowhere,4\n")
    status, _, errors = cli(f"fit assembly --data c.csv {options}")
    assert status == 2
    assert message in errors


def weekly(last_day):
    starts = pd.date_range("2021-01-04", periods=8, freq="7D")
    return pd.DataFrame({"start": starts, "end": starts + pd.Timedelta(days=last_day), "count": 9})


def periods(data):
    return (
        pose(Sis(start=2020, end=2023), [data], Options("beta"))[0][0]
        .rows[["start", "end"]]
        .to_numpy()
    )


def test_a_dataframes_periods_are_read_as_a_files_are(tmp_path):
    expected = 2021 + np.add.outer(3 + 7 * np.arange(8), [0, 7]) / 365
    weekly(6).to_csv(tmp_path / "c.csv", index=False)
    read = jm.read_cases(tmp_path / "c.csv")
    for data in (weekly(6), weekly(7), weekly(6).astype(str), read):
        np.testing.assert_allclose(periods(data), expected, rtol=1e-14)
    read[["start", "end"]] += pd.Timedelta(days=365)
    np.testing.assert_allclose(periods(read), expected + 1, rtol=1e-14)
    survey = pd.DataFrame({"start": [2021.5], "end": [2021.5], "count": [3], "tested": [50]})
    assert periods(pd.concat([read, survey]))[-1].tolist() == [2021.5, 2021.5]


@pytest.mark.parametrize(
    ("model", "free", "message"),
    [(Sis(), "beta", "calendar year"), (Sis(start=2020, end=2023), {"beta": (1, 3)}, "as priors")],
)
def test_slips_in_python(model, free, message):
    with pytest.raises(jm.InputError, match=message):
        jm.fit(model, weekly(7), free)


@pytest.mark.slow
def test_a_fit_that_misses_a_whole_year_says_so():
    months = np.arange(37) / 12
    data = pd.DataFrame({"start": months[:-1], "end": months[1:]})
    data["count"] = infections(months[:-1], months[1:]).round() * np.where(months[1:] <= 1, 8, 1)
    with pytest.warns(jm.ResultWarning):
        fit = jm.fit(Sis(), data, "people", likelihood="negative_binomial")
    assert any("misses the data: for all places in" in each for each in fit.concerns)


def test_a_survey_of_an_output_that_is_no_probability_is_refused():
    class Percent(Sis):
        def outputs(self, y, now):
            return {"prevalence": 100 * y.I / y.population}

    survey = pd.DataFrame({"start": [2.9], "end": [3.0], "count": [300], "tested": [1000]})
    for tool in (jm.fit, jm.LogDensity):
        with pytest.raises(jm.InputError, match=r"'prevalence', which is 3.*no probability"):
            tool(Percent(), survey, "beta")


class Seasonal(Sis):
    peak: float = jm.parameter(0.1, unit="years after 1 January", range="[-1, 1]")
    side: float = jm.parameter(0.3, range="(-inf, inf)")
    rare: float = jm.parameter(0.5, range="[0, 1]")

    def flows(self, y, now):
        season = 1 + 0.5 * jnp.cos(2 * jnp.pi * (now.t - self.peak))
        return [jm.Flow(None, "I", 1e7 * self.rare * season * (1 + self.side**2), count="treated")]


def seasonal_counts(**truth):
    edges = np.linspace(0, 2, 25)
    means = jm.simulate(Seasonal(**truth), edges)["treated"].values[1:]
    return pd.DataFrame({"start": edges[:-1], "end": edges[1:], "count": means.round()})


@pytest.mark.slow
def test_a_peak_lies_within_the_year_and_a_small_share_is_not_at_its_edge():
    counts = seasonal_counts(peak=0.11, rare=2e-4)
    starts = pd.DataFrame({"peak": [-0.85, -0.85], "rare": [0.01, 0.01]})
    fit = jm.fit(Seasonal(), counts, ["peak", "rare"], starts=starts)
    np.testing.assert_allclose(fit.estimates["estimate"], [0.11, 2e-4], rtol=0.01)
    assert (
        fit.estimates.loc["peak", "lower"]
        < fit.model.get("peak")
        < fit.estimates.loc["peak", "upper"]
    )
    assert fit.draws(50)["peak"].between(0.08, 0.14).all()


@pytest.mark.slow
def test_two_optima_of_like_height_are_both_reported():
    counts, starts = seasonal_counts(side=1, rare=1e-3), pd.DataFrame({"side": [0.7, -0.7]})
    with pytest.warns(jm.ResultWarning, match=r"two optima.*side = -?1[;.].*side = -?1\b"):
        fit = jm.fit(Seasonal(rare=1e-3), counts, "side", starts=starts)
    assert "1 of 2 starts" in fit.result.attrs["convergence"]
