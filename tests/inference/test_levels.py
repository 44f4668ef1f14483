"""States and outputs as data, several series, and other likelihoods. SciPy gives the answers."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from textbook import IN_BED, School

import jaxmal as jm
from jaxmal.inference.curvature import Curvature

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The counts are overdispersed")]
DAYS, FREE = np.arange(1, 15), ["beta", "gamma", "first"]
DATA = pd.DataFrame({"day": DAYS, "count": IN_BED})


def solved(beta, gamma, first):
    def slopes(_, y):
        return -beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]

    y = integrate.solve_ivp(
        slopes, (0, 14), (763 - first, first), t_eval=range(15), rtol=1e-10, atol=1e-10
    ).y
    return y[1, 1:], -np.diff(y[0])


def test_the_boarding_school():
    fit = jm.fit(School(), DATA, FREE, series="I")
    np.testing.assert_allclose(fit.estimates["estimate"], [1.89274, 0.48079, 0.36567], atol=2e-5)
    dated = pd.DataFrame({"date": pd.date_range("1978-01-22", periods=14), "I": IN_BED})
    again = jm.fit(School(origin="1978-01-21"), dated, FREE)
    pd.testing.assert_frame_equal(again.estimates, fit.estimates)
    assert again.result["start_date"][0] == "1978-01-22"


@pytest.mark.parametrize(("likelihood", "scale"), [("normal", np.asarray), ("log-normal", np.log)])
def test_least_squares(likelihood, scale):
    shares = DATA.assign(count=DATA["count"] / 763)
    fit = jm.fit(School(), shares, FREE, series="share", likelihood=likelihood)
    best = optimize.least_squares(
        lambda x: scale(solved(*np.exp(x))[0] / 763) - scale(shares["count"]),
        np.log([1.8, 0.5, 0.5]),
        diff_step=1e-5,
    )
    noise = np.sqrt(2 * best.cost / 14)
    np.testing.assert_allclose(fit.estimates["estimate"], [*np.exp(best.x), noise], rtol=1e-3)
    errors = np.sqrt(2 * best.cost / 11 * np.linalg.inv(best.jac.T @ best.jac).diagonal())
    upper = np.exp(best.x + stats.t.ppf(0.975, 11) * errors)
    # With 14 rows the posterior is skewed, so the table has the draws' quantiles for some of these.
    of_curvature = Curvature(fit._findings.optimum).intervals()
    np.testing.assert_allclose(of_curvature[1, :3], upper, rtol=3e-3)


def test_a_level_and_a_count_together_and_a_likelihood_of_ones_own():
    def gaussian(observed, expected, width=5.0):
        return -0.5 * ((observed - expected) / width) ** 2 - jnp.log(width * np.sqrt(2 * np.pi))

    random, (ill, new) = np.random.default_rng(1), solved(1.8, 0.45, 0.7)
    data = pd.DataFrame(
        {"day": DAYS, "bed": ill + random.normal(0, 8, 14), "new": random.poisson(new)}
    )

    def loss(x):
        ill, new = solved(*x[:3])
        return (
            -stats.norm.logpdf(data["bed"], ill, x[3]).sum()
            - stats.poisson.logpmf(data["new"], new).sum()
        )

    best = optimize.minimize(loss, [1.8, 0.45, 0.7, 8], method="Nelder-Mead", tol=1e-7)
    series = {"I": "bed", "cases": "new"}
    ours = jm.fit(School(), data, FREE, series=series, likelihood={"I": "normal"})
    own = jm.fit(School(), data, [*FREE, "width"], series=series, likelihood={"I": gaussian})
    assert (ours.estimates.index[-1], own.estimates.index[-1]) == ("noise_sd.I", "width")
    for fit in (ours, own):
        np.testing.assert_allclose(fit.estimates["estimate"], best.x, rtol=1e-3)
        assert fit.result.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
        assert "The first count runs from day 0 to 1" in repr(fit)
    intervals = [Curvature(fit._findings.optimum).intervals() for fit in (own, ours)]
    np.testing.assert_allclose(*intervals, rtol=0.02)


@pytest.mark.parametrize(
    ("data", "options", "said"),
    [
        (DATA.assign(count=0), {"series": "I", "likelihood": "lognormal"}, "0 or less"),
        (
            DATA,
            {"series": "I", "likelihood": lambda expected, observed: expected},
            "observed, expected",
        ),
        (DATA, {"series": "I", "likelihood": lambda a, b: (a - b).sum()}, "for each observation"),
        (DATA, {"series": ["I", "R"]}, "no rows of"),
        (DATA, {"series": "Ill"}, "no counter 'Ill'"),
        (
            DATA.assign(day=DAYS - 1),
            {"series": "cases"},
            "A count at day 1 is of the period that ends",
        ),
        (DATA.assign(day=DAYS**1.5), {"series": "cases"}, "not evenly spaced"),
    ],
)
def test_refusals(data, options, said):
    with pytest.raises(jm.InputError, match=said):
        jm.fit(School(), data, FREE, **options)
