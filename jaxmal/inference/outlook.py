"""What a place's fit expects of some periods, and joint draws of the counts of many places.

A fit's uncertainty is carried to first order in the logarithm of the counts. That keeps to the curved
ridge on which the past fits, and costs no further solve. Real counts are wilder than such a normal
law: how far they drift is itself uncertain, and they collapse more steeply than they rise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, special, stats

from jaxmal.inference.curvature import information_at
from jaxmal.inference.linear_algebra import inverse
from jaxmal.inference.search import Search

Draws = Float[np.ndarray, "places ahead draws"]
#: These four were chosen on real panels. The degrees of freedom of the variance's own uncertainty.
_FREEDOM = 6
#: How much longer the lower tail is than the upper.
_SKEW = 0.2
#: Recent surprises widen a forecast. Their weight falls by this factor a year.
_FADING = 0.14
#: The usual size of a surprise counts for as much as the surprises of so many years.
_YEARS_OF_USUAL = 0.4
#: In standard deviations. A spike counts as no more, since it is often a slip in one report.
_LARGEST_SURPRISE = 2.5
#: What places have in common is read from their errors over this many years ahead.
_YEARS_AHEAD = 0.5
_LARGEST_LOG_MEAN = 25.0


class Outlook(NamedTuple):
    log_means: Float[np.ndarray, " ahead"]
    #: A lower triangular root of their covariance.
    root: Float[np.ndarray, "ahead ahead"]
    dispersion: float
    #: The standardised error of each past count, had it been forecast; 0 where there is none.
    past_errors: Float[np.ndarray, " periods"]


def _surprises(
    search: Search,
) -> tuple[Float[np.ndarray, " counts"], Float[np.ndarray, "counts counts"]]:
    """Standardise each count given those before it, as a Kalman filter would.

    Also give the lower triangular matrix that takes these surprises back to the counts' deviations.
    """
    posterior = search.posterior
    expansion = search.expansion
    is_fitted = posterior.data.is_fitted
    others = ~posterior.problem.is_variance
    slopes = expansion.slopes[np.ix_(is_fitted, others)]
    expected = expansion.expected[is_fitted]
    noise = 1 / np.maximum(expected, 1e-6) + posterior.noise(search.point)["dispersion"]
    prior = inverse(expansion.prior_precision[np.ix_(others, others)])
    root = np.linalg.cholesky(slopes @ prior @ slopes.T + np.diag(noise))
    residuals = np.minimum(posterior.data.observed.value[is_fitted] / expected - 1, 8)
    deviations = slopes @ (search.point - posterior.prior.mean)[others] + residuals
    surprises = linalg.solve_triangular(root, deviations, lower=True)
    return np.clip(surprises, -_LARGEST_SURPRISE, _LARGEST_SURPRISE), root


def outlook_of(search: Search, ahead: Int[np.ndarray, " ahead"], period_years: float) -> Outlook:
    """Say what the fit expects of the periods numbered `ahead`, whose counts it has not seen."""
    expansion = search.expansion
    is_fitted = search.posterior.data.is_fitted
    surprises, root = _surprises(search)
    weights = period_years * _FADING ** (period_years * np.arange(len(surprises))[::-1])
    widening = (weights @ surprises**2 + _YEARS_OF_USUAL) / (weights.sum() + _YEARS_OF_USUAL)

    steps = max(round(_YEARS_AHEAD / period_years), 1)
    unforeseen = np.triu(root, 1 - steps)
    past_errors = np.zeros(len(is_fitted))
    past_errors[is_fitted] = unforeseen @ surprises / np.linalg.norm(unforeseen, axis=1)

    covariance = inverse(information_at(search))
    slopes = expansion.slopes[ahead]
    # One Newton step, for a search that has not quite ended.
    log_means = np.log(expansion.expected[ahead]) - slopes @ covariance @ expansion.gradient
    of_logs = widening * slopes @ covariance @ slopes.T
    of_logs += np.diag(1e-9 * (1 + of_logs.diagonal()))
    dispersion = widening * search.posterior.noise(search.point)["dispersion"].item()
    return Outlook(log_means, np.linalg.cholesky(of_logs), dispersion, past_errors)


def _correlated_normals(outlooks: Sequence[Outlook], streams: int, count: int, seed: int) -> Draws:
    """Draw standard normals that are correlated among places as their past errors were.

    Each draw weights the past periods at random, and gives every place its own errors under those
    weights. Shocks of the whole country or of a region need no model then.
    """
    errors = np.array([outlook.past_errors for outlook in outlooks])
    counts = (errors != 0).sum(1, keepdims=True)
    # A short past says little, so a part of each draw is the place's own.
    shared = counts / (counts + 2)
    loadings = errors * np.sqrt(shared / np.maximum((errors**2).sum(1, keepdims=True), 1e-300))
    loadings = loadings[:, (errors != 0).any(0)]
    normals = np.empty((len(errors), streams, count), np.float32)
    for stream in range(streams):
        random = np.random.default_rng([seed, stream])
        of_periods = random.standard_normal((loadings.shape[1], count))
        of_places = random.standard_normal((len(errors), count))
        normals[:, stream] = loadings @ of_periods + np.sqrt(1 - shared) * of_places
    return normals


def _variance_factors(normals: Float[np.ndarray, " draws"]) -> Float[np.ndarray, " draws"]:
    """Map standard normals to the inverse chi-square that makes a normal into Student's law."""
    grid = np.linspace(-4.5, 4.5, 91)
    return np.interp(normals, grid, (_FREEDOM - 0.5) / stats.chi2.ppf(special.ndtr(grid), _FREEDOM))


class Samples(NamedTuple):
    """Both are NaN for a place that has no outlook."""

    means: Draws
    #: As they would be observed, with their noise.
    counts: Draws


def joint_samples(
    outlooks: Sequence[Outlook | None], horizon: int, count: int, seed: int
) -> Samples:
    """Draw every place's counts together.

    Each period has its own streams of random numbers, so a campaign changes nothing before its date.
    """
    means, counts = np.full((2, len(outlooks), horizon, count), np.nan, np.float32)
    known = {place: outlook for place, outlook in enumerate(outlooks) if outlook}
    if not known:
        return Samples(means, counts)
    all_normals = _correlated_normals(list(known.values()), 1 + horizon, count, seed)
    for (place, outlook), normals in zip(known.items(), all_normals, strict=True):
        factors = _variance_factors(normals[0])
        deviations = np.linalg.norm(outlook.root, axis=1, keepdims=True)
        skewed = -np.expm1(-_SKEW * (outlook.root @ normals[1:]) / deviations) / _SKEW
        log_means = outlook.log_means[:, None] + deviations * np.sqrt(factors) * skewed
        means[place] = np.exp(np.minimum(log_means, _LARGEST_LOG_MEAN))
        dispersions = outlook.dispersion * factors
        for period in range(horizon):
            random = np.random.default_rng([seed, period, place, 1])
            noise = random.gamma(1 / dispersions, dispersions)
            counts[place, period] = random.poisson(means[place, period] * noise)
    return Samples(means, counts)
