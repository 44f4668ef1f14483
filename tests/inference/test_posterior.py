"""Draws, intervals and decisions against posteriors that are known, and against simulated truth."""

import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from inference.problems import LYNX_PRIORS, Arrivals, Hiv, LotkaVolterra, Product, logistic, periods
from scipy import optimize, special, stats

import jaxmal as jm
from jaxmal.inference import draws, importance

MONTHS, YEARS = np.arange(37) / 12, np.arange(4.0)
RIDGE_PRIORS = {"mosquitoes": (2, 30), "infectivity": (0.1, 0.9)}
RIDGE_COUNTS = np.random.default_rng(0).poisson(np.diff(logistic(4.0, 10, MONTHS)[1]))
TAILS = [0.025, 0.5, 0.975]
quiet = pytest.mark.filterwarnings("ignore::jaxmal.ResultWarning")


def quantiles(grid, log_density, shares):
    weights = special.softmax(log_density)
    return np.interp(shares, np.cumsum(weights) - weights / 2, grid)


def ridge_fit(**options):
    with pytest.warns(jm.ResultWarning, match="cannot tell mosquitoes and infectivity apart"):
        return jm.fit(Product(), periods(MONTHS, RIDGE_COUNTS), list(RIDGE_PRIORS), **options)


def contacts(shares):
    grid = np.linspace(3.8, 4.3, 1001)
    means = np.diff(logistic(grid[:, None], 10, MONTHS)[1])
    return quantiles(grid, stats.poisson.logpmf(RIDGE_COUNTS, means).sum(1), shares)


def test_pareto_smoothing_finds_the_shape_of_a_tail():
    for shape in (0.2, 0.9):
        weights = stats.genpareto.rvs(shape, size=40_000, random_state=0)
        assert importance.pareto_smoothed(np.log(weights)).shape == pytest.approx(shape, abs=0.15)


@pytest.mark.slow
def test_a_decision_on_a_curved_ridge():
    def needed(contact):
        infected = logistic(contact, 10, 3.0)[0]
        return optimize.brentq(
            lambda c: logistic(contact * (1 - c), infected, 1.0)[1] - 300, 0.55, 0.9
        )

    fit = ridge_fit(priors=RIDGE_PRIORS)
    expected = [needed(contact) for contact in contacts([0.025, 0.9, 0.975])]
    stored = jm.from_toml(jm.to_toml(fit.model))
    for decision in (
        fit.threshold("coverage", "cases", 300.0),
        jm.decision(stored, "coverage", "cases", 300.0),
    ):
        found = [float(decision[name]) for name in ("lower", "assured", "upper")]
        assert found == pytest.approx(expected, rel=3e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data set no limit")
def test_a_ridge_with_no_priors_gives_what_the_data_fix_and_says_what_they_do_not():
    fit = ridge_fit()
    with pytest.warns(jm.ResultWarning, match="no limit on mosquitoes"):
        product = fit.draws().prod(axis=1)
    np.testing.assert_allclose(product.quantile(TAILS), contacts(TAILS), rtol=3e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The draws of this fit fail")
def test_draws_that_cannot_be_corrected_say_so_wherever_they_are_used(monkeypatch):
    monkeypatch.setattr(draws, "_BUDGET", 1.0)
    monkeypatch.setattr(draws.Coordinates, "following_ridges", lambda straight: straight)
    fit = ridge_fit(priors=RIDGE_PRIORS)
    assert any("fail their check" in concern for concern in fit.concerns)
    stored = jm.from_toml(jm.to_toml(fit.model))
    for use in (
        fit.draws,
        lambda: fit.threshold("coverage", "cases", 300.0, draws=50),
        lambda: jm.decision(stored, "coverage", "cases", 300.0),
        lambda: jm.compare(stored, stored.set(coverage=0.5)),
        lambda: jm.simulate(stored),
    ):
        with pytest.warns(jm.ResultWarning, match="fail their check"):
            use()
    unchecked = "\n".join(
        x for x in jm.to_toml(fit.model).splitlines() if not x.startswith("doubts")
    )
    with pytest.warns(jm.ResultWarning, match="never checked"):
        jm.decision(jm.from_toml(unchecked), "coverage", "cases", 300.0)


@quiet
@pytest.mark.parametrize("counts", [[0, 0, 0], [1, 0, 1], [30, 41, 35]])
def test_few_cases_give_a_gamma_posterior(counts):
    fit = jm.fit(Arrivals(), periods(YEARS, counts), "rate")
    exact = stats.gamma(sum(counts) + 1, scale=1 / 1.5)
    assert stats.kstest(fit.draws()["rate"], exact.cdf).statistic < 0.045
    lower, upper = fit.estimates.loc["rate", ["lower", "upper"]]
    assert exact.cdf(upper) - exact.cdf(lower) == pytest.approx(0.95, abs=0.025)
    assert (lower == 0) == (sum(counts) == 0)


@quiet
def test_draws_at_a_bound():
    counts, grid = [5, 3, 6], np.linspace(1e-6, 1, 2001)
    fit = jm.fit(Arrivals(), periods(YEARS, counts), "share")
    exact = quantiles(grid, stats.poisson.logpmf(sum(counts), 12 * grid), TAILS)
    np.testing.assert_allclose(fit.draws()["share"].quantile(TAILS), exact, atol=0.03)
    assert fit.estimates.loc["share", ["estimate", "upper"]].tolist() == pytest.approx(
        [1, 1], abs=1e-4
    )


@pytest.mark.slow
@quiet
def test_nine_in_ten_intervals_on_a_ridge_hold_the_truth():
    random = np.random.default_rng(0)
    normal = random.standard_normal((2, 100)) / 1.96
    truths = 9 * 1.5 ** normal[0] * special.expit(np.log(3) * normal[1])
    counts = random.poisson(np.diff(logistic(truths[:, None], 10, MONTHS)[1]))
    priors = {"mosquitoes": (6, 13.5), "infectivity": (0.25, 0.75)}
    fits = jm.fit(Product(), [periods(MONTHS, row) for row in counts], list(priors), priors=priors)
    ranks = [
        (fit.draws().prod(axis=1) < truth).mean() for fit, truth in zip(fits, truths, strict=True)
    ]
    assert 0.83 <= np.mean(abs(np.array(ranks) - 0.5) < 0.45) <= 0.96
    assert stats.kstest(ranks, "uniform").pvalue > 0.01


@pytest.mark.slow
@quiet
def test_a_sloppy_model_ends_no_worse_than_it_began_and_has_sane_bands():
    times = np.arange(23.0)
    curve = jm.simulate(Hiv(), times)["percent"].values
    data = pd.DataFrame(
        {"time": times, "percent": curve + np.random.default_rng(0).normal(0, 0.04, 23)}
    )
    free = "early transmission late treatment worsening weakening recovery improvement caution"
    fit = jm.fit(
        Hiv(), data, free.split(), likelihood=lambda x, mean: jax.scipy.stats.norm.logpdf(x, mean)
    )
    assert fit.converged
    assert fit.result.log_likelihood >= stats.norm.logpdf(data["percent"], curve).sum()
    rows = jm.to_table(fit, "fitted")
    assert (abs(rows[["band_lower", "band_upper"]].to_numpy().T - curve) < 1.5).all()


def test_a_likelihood_follows_a_global_that_changes():
    noise, data = {"sd": 0.1}, periods(YEARS, [2.0, 2.0, 2.0])

    def likelihood(observed, expected):
        return jax.scipy.stats.norm.logpdf(observed, expected, noise["sd"])

    for noise["sd"] in (0.01, 0.03):
        _, lower, upper = jm.fit(Arrivals(), data, "rate", likelihood=likelihood).estimates.iloc[0]
        assert upper - lower == pytest.approx(2 * 1.96 * 2 * noise["sd"] / np.sqrt(3), rel=1e-3)


def places(counts):
    return pd.concat(periods(YEARS, row, place=f"p{n}") for n, row in enumerate(counts))


@pytest.mark.slow
def test_a_pooled_parameter_matches_quadrature():
    random = np.random.default_rng(1)
    counts = random.poisson(10 * random.lognormal(0, 0.5, (8, 1)), (8, 3))
    model = Arrivals().set(patches=[f"p{n}" for n in range(8)], rate=20)
    fit = jm.fit(model, places(counts), pooled="rate")

    means, spreads = np.linspace(-1.5, 1.5, 121), 0.4 * np.exp(np.linspace(-3, 2.5, 111))
    nodes = np.linspace(-5, 5, 401)
    shifts = means[:, None, None] + spreads[:, None] * nodes
    by_place = stats.poisson.logpmf(counts.sum(1), 30 * np.exp(shifts)[..., None])
    logs = special.logsumexp(by_place - nodes[:, None] ** 2 / 2, axis=2).sum(-1)
    logs += stats.norm.logpdf(means, 0, 2)[:, None] + stats.norm.logpdf(np.log(spreads / 0.4))
    drawn = fit.result["value"].quantile(TAILS, "draw")
    of_mean = quantiles(20 * np.exp(means), special.logsumexp(logs, 1), TAILS)
    np.testing.assert_allclose(drawn.sel(unknown="mean of rate"), of_mean, rtol=0.08)
    of_spread = quantiles(spreads, special.logsumexp(logs, 0), TAILS)
    np.testing.assert_allclose(drawn.sel(unknown="spread of rate"), of_spread, rtol=0.15)
    assert fit.estimates.loc["spread of rate", "estimate"] == pytest.approx(of_spread[1], rel=0.1)


@pytest.mark.slow
def test_a_noise_for_each_place_and_the_aic_that_prefers_it():
    edges, random = np.linspace(0, 3, 121), np.random.default_rng(0)
    model = Arrivals().set(patches=["calm", "wild"], rate=16_000)
    dispersions = {"calm": 0.02, "wild": 0.5}
    data = pd.concat(
        periods(edges, random.poisson(200 * random.gamma(1 / x, x, 120)), place=place)
        for place, x in dispersions.items()
    )
    apart = jm.fit(model, data, ["rate", "dispersion.*"], likelihood="negative_binomial")
    for place, truth in dispersions.items():
        _, lower, upper = apart.estimates.loc[f"dispersion.{place}"]
        assert truth / 2 < lower < truth < upper < 2 * truth
    assert apart.aic == pytest.approx(6 - 2 * apart.result.log_likelihood)
    assert apart.aic < jm.fit(model, data, "rate", likelihood="negative_binomial").aic - 50


@pytest.fixture(scope="module")
def lynx():
    reference = json.loads((Path(__file__).parents[1] / "reference" / "lynx_hare.json").read_text())
    data = pd.DataFrame(
        {"time": reference["year"], "hare": reference["hare"], "lynx": reference["lynx"]}
    )
    free = [name for name in LYNX_PRIORS if name != "noise_sd"]
    fit = jm.fit(LotkaVolterra(), data, free, likelihood="lognormal", priors=LYNX_PRIORS)
    order = [
        "alpha",
        "beta",
        "gamma",
        "delta",
        "first_hare",
        "first_lynx",
        "noise_sd.hare",
        "noise_sd.lynx",
    ]
    return fit, pd.DataFrame(list(reference["posterior"].values()), order, reference["columns"])


def assert_like(fit, reference, tolerance):
    values = fit.result["value"].to_pandas()[reference.index]
    assert (abs(values.mean() - reference["mean"]) < tolerance * reference["sd"]).all()
    assert (abs(values.std() / reference["sd"] - 1) < tolerance).all()


@pytest.mark.slow
def test_the_checked_draws_are_near_stans(lynx):
    assert_like(*lynx, 0.2)


@pytest.mark.slow
def test_nuts_matches_stan_and_goes_to_arviz(lynx, tmp_path):
    pytest.importorskip("blackjax")
    fit, reference = lynx
    sampled = fit.sample(seed=1)
    assert_like(sampled, reference, 0.1)
    ends = sampled.estimates[["lower", "upper"]].loc[reference.index]
    np.testing.assert_allclose(ends, reference[["2.5%", "97.5%"]], rtol=0.04)
    assert sampled.model.get("alpha") == sampled.estimates.loc["alpha", "estimate"]
    chains = sampled.posterior
    assert np.isin(sampled.draws(50)["alpha"], chains["posterior"]["alpha"]).all()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        arviz = pytest.importorskip("arviz")
        loo = arviz.loo(chains)
        effective = float(arviz.ess(chains["posterior"]["alpha"].values))
    penalty = loo["p_loo"] if arviz.__version__.startswith("0.") else loo.p
    assert 5 < penalty < 10
    assert effective == pytest.approx(
        float(sampled.result["effective_draws"].sel(parameter="alpha")), rel=0.1
    )
    predicted = chains["posterior_predictive"]["count"]
    assert 0.3 < float((predicted < chains["observed_data"]["count"]).mean()) < 0.7
    with pytest.warns(jm.ResultWarning, match="effective draws|R-hat"):
        sampled.sample(chains=4, draws=20)


@pytest.mark.slow
def test_the_command_samples_and_writes_the_chains(cli):
    pytest.importorskip("blackjax")
    Path("model.py").write_text(
        "from inference import problems\nclass Mine(problems.Arrivals): pass"
    )
    Path("cases.csv").write_text("year,cases\n2020,1\n2021,0\n2022,2\n")
    status, said, _ = cli(
        "fit model.py --set start=2020 --set end=2023 --data cases.csv --free rate --sample"
    )
    assert (status, "NUTS" in said) == (0, True)
    estimates = pd.read_csv("results/estimates.csv").iloc[0]
    exact = stats.gamma(4, scale=1 / 1.5).ppf(TAILS)
    np.testing.assert_allclose(
        estimates[["lower", "estimate", "upper"]].astype(float), exact, rtol=0.12
    )
    assert {"posterior.nc", "estimates_pairs.png"} <= {
        path.name for path in Path("results").iterdir()
    }
