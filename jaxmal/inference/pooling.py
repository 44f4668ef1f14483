"""Fit many places at once, each with one patch of a model, and let them share their strength."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxmal.inference.linear_algebra import inverse
from jaxmal.inference.predictor import Predictor, methods_for
from jaxmal.inference.problem import Posterior
from jaxmal.inference.search import Search, Settings, begun, by_gauss_newton, minimised

#: The rounds before each time that places are pooled.
_ROUNDS_BEFORE_POOLING = (5, 2)
#: The most rounds that follow.
_MOST_ROUNDS = 25
#: A fit that is this close to its mode forecasts as the mode would.
_CLOSE = 0.02
#: How many places the usual prior of the variances counts for.
_WEIGHT_OF_USUAL_VARIANCES = 8
#: And that of the season.
_WEIGHT_OF_NO_SEASON = 3
#: A count this many standard deviations from what the others predict is given less weight.
_OUTLYING = 2.5
_MOST_EXCESS = 3.0


def _with_outliers_discounted(search: Search) -> Search:
    """Give each count the extra dispersion that makes it no outlier to the other counts."""
    posterior = search.posterior
    expansion = search.expansion
    observed = posterior.data.observed
    is_fitted = posterior.data.is_fitted
    dispersion = posterior.noise(search.point)["dispersion"] + observed.excess
    # The observed curvature, where it is larger, keeps a high count's residual in proportion.
    ratio = (1 + dispersion * observed.value) / (1 + dispersion * expansion.expected)
    weight = np.maximum(expansion.scores.weight * np.maximum(ratio, 1), 1e-12)
    leverage = expansion.scores.weight * (
        (expansion.slopes @ inverse(expansion.information)) * expansion.slopes
    ).sum(1)
    unexplained = np.maximum(1 - leverage, 1e-9)
    miss = expansion.scores.score / weight / unexplained
    variance = 1 / (weight * unexplained) - observed.excess
    excess = is_fitted * np.clip((miss / _OUTLYING) ** 2 - variance, 0, _MOST_EXCESS)
    data = posterior.data._replace(observed=observed._replace(excess=excess))
    return dataclasses.replace(search, posterior=dataclasses.replace(posterior, data=data))


def _pooled(searches: list[Search], usual: Posterior) -> list[Search]:
    """Move each place's prior towards the other places' season and variances."""
    problem = usual.problem
    prior = usual.prior
    count = len(searches)
    noise = np.flatnonzero(problem.is_variance)
    estimates = np.array([[*s.point[noise], *s.posterior.prior.sizes.logs] for s in searches])
    errors = np.array([search.marginal.covariance.diagonal() for search in searches])
    usual_means = np.append(prior.mean[noise], prior.sizes.means)
    usual_variances = np.append(prior.deviations[noise], prior.sizes.deviations) ** 2
    share = count / (count + _WEIGHT_OF_USUAL_VARIANCES)
    means = share * estimates.mean(0) + (1 - share) * usual_means
    spread = ((estimates - means) ** 2 + errors).mean(0)
    deviations = np.sqrt(share * spread + (1 - share) * usual_variances)

    is_seasonal = np.append(np.zeros(len(problem.unknowns), bool), problem.effects.is_seasonal)
    seasons = sum(search.point[is_seasonal] for search in searches)

    def informed(search: Search) -> Search:
        prior = search.posterior.prior
        mean = prior.mean.copy()
        of_unknowns = prior.deviations.copy()
        others = seasons - search.point[is_seasonal]
        mean[is_seasonal] = others / (count - 1 + _WEIGHT_OF_NO_SEASON)
        mean[noise] = means[: len(noise)]
        of_unknowns[noise] = deviations[: len(noise)]
        sizes = prior.sizes._replace(means=means[len(noise) :], deviations=deviations[len(noise) :])
        prior = dataclasses.replace(prior, mean=mean, deviations=of_unknowns, sizes=sizes)
        posterior = dataclasses.replace(search.posterior, prior=prior)
        return dataclasses.replace(search, posterior=posterior)

    return [informed(search) for search in searches]


def pooled_searches(posteriors: Sequence[Posterior]) -> list[Search]:
    """Search from the mean of each prior, and pool the places on the way. `finished` goes on from here."""
    problem = posteriors[0].problem
    predictor = Predictor(problem, methods_for(problem)[0])
    starts = [
        Search(posterior, posterior.prior.mean, group) for group, posterior in enumerate(posteriors)
    ]
    searches = begun(predictor, starts)
    for rounds in _ROUNDS_BEFORE_POOLING:
        searches = by_gauss_newton(predictor, searches, Settings(rounds, _CLOSE))
        usable = [search for search in searches if np.isfinite(search.loss)]
        for search in _pooled(usable, posteriors[0]) if usable else ():
            searches[search.group] = _with_outliers_discounted(search)
    return searches


def with_count_seen(search: Search, row: int) -> Search:
    """Fit a count that was held out, with the extra dispersion that makes it no outlier."""
    posterior = search.posterior
    expansion = search.expansion
    data = posterior.data
    excess = data.observed.excess.copy()
    if np.isfinite(search.loss):
        slopes = expansion.slopes[row]
        expected = expansion.expected[row] + 0.5
        noise = 1 / expected + posterior.noise(search.point)["dispersion"].item()
        variance = slopes @ inverse(expansion.information) @ slopes + noise
        miss = np.log((data.observed.value[row] + 0.5) / expected)
        excess[row] = np.clip((miss / _OUTLYING) ** 2 - variance, 0, _MOST_EXCESS)
    is_fitted = data.is_fitted | (np.arange(len(excess)) == row)
    data = data._replace(observed=data.observed._replace(excess=excess), is_fitted=is_fitted)
    return dataclasses.replace(search, posterior=dataclasses.replace(posterior, data=data))


def finished(searches: Sequence[Search]) -> list[Search]:
    """Run the searches to their ends, with the error check."""
    return minimised(searches, Settings(_MOST_ROUNDS, _CLOSE))
