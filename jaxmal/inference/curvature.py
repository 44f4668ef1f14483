"""What the curvature at an estimate says: intervals, and what the data cannot tell apart."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats
from scipy.sparse.csgraph import connected_components

from jaxmal.inference.linear_algebra import inverse
from jaxmal.inference.problem import Square
from jaxmal.inference.search import Search
from jaxmal.inference.unknowns import REACH, Z95, Role, Unknowns

ByUnknown = Float[np.ndarray, " unknowns"]
Flags = Bool[np.ndarray, " unknowns"]


def information_at(search: Search) -> Square:
    """Return Fisher's information, taken from the marginal likelihood for random effects' variances."""
    information = search.expansion.information.copy()
    variances = np.flatnonzero(search.posterior.problem.is_variance)
    count = len(variances)
    if count:
        information[variances] = information[:, variances] = 0
        marginal = search.marginal.covariance[:count, :count]
        information[np.ix_(variances, variances)] = inverse(marginal)
    return information


@dataclasses.dataclass(frozen=True)
class Curvature:
    """Laplace's normal approximation at the end of a search, for the named unknowns.

    The unconstrained scale stretches without end towards the edge of a range, so an estimate at an edge is
    treated as normal on its natural scale, and cut off at the edge.
    """

    search: Search

    @property
    def unknowns(self) -> Unknowns:
        return self.search.posterior.problem.unknowns

    @property
    def point(self) -> ByUnknown:
        return self.search.point[: len(self.unknowns)]

    @functools.cached_property
    def _information(self) -> Square:
        return information_at(self.search)

    @functools.cached_property
    def _inverse(self) -> Square:
        return inverse(self._information)

    @functools.cached_property
    def fitted_count(self) -> float:
        """Count the unknowns that the data have fixed. A random effect counts for what its prior leaves."""
        problem = self.search.posterior.problem
        is_random = ~problem.padded(~self.unknowns.has_role(Role.WEIGHT))
        for pool in self.unknowns.pools:
            is_random[[*pool.members, pool.mean]] = True
        prior_share = (self._inverse * self.search.expansion.prior_precision).sum(1)
        return problem.size - float(prior_share[is_random].sum())

    @functools.cached_property
    def widening(self) -> float:
        """Give the factor that widens intervals when the noise is estimated from few rows.

        As in a regression, the most likely variance is too small, and its own error calls for
        Student's quantile.
        """
        problem = self.search.posterior.problem
        is_fitted = self.search.posterior.data.is_fitted
        noise_count = self.unknowns.has_role(Role.NOISE).sum()
        if not noise_count or problem.is_variance.any():
            return 1.0
        row_count = (is_fitted & problem.likelihood.by_row(lambda group: bool(group.series))).sum()
        degrees_of_freedom = max(row_count - round(self.fitted_count) + noise_count, 1)
        return float(
            np.sqrt(max(row_count, 1) / degrees_of_freedom)
            * stats.t.ppf(0.975, degrees_of_freedom)
            / Z95
        )

    @property
    def covariance(self) -> Square:
        """Return the covariance of the whole point, effects included."""
        return self.widening**2 * self._inverse

    @functools.cached_property
    def deviation(self) -> ByUnknown:
        return np.sqrt(self.covariance.diagonal()[: len(self.unknowns)])

    @property
    def at_edge(self) -> Flags:
        return self.unknowns.at_edge(self.point, self.deviation**2)

    @property
    def is_unbounded(self) -> Flags:
        return ~self.at_edge & (Z95 * self.deviation > 2 * REACH)

    def intervals(self) -> Float[np.ndarray, "2 unknowns"]:
        """Return 95% intervals. One that the data do not bound reaches the end of its range."""
        unknowns = self.unknowns
        shifts = np.outer([-Z95, Z95], self.deviation)
        straight = unknowns.natural(self.point) + shifts * unknowns.slopes(self.point)
        curved = unknowns.natural(np.clip(self.point + shifts, -100, 100))
        ends = np.sort(np.where(self.at_edge, np.clip(straight, *unknowns.bounds), curved), axis=0)
        is_reached = np.isclose(ends, unknowns.bounds, rtol=1e-15, atol=1e-40)
        return np.where(is_reached | self.is_unbounded, unknowns.bounds, ends)

    def concerns(self) -> list[str]:
        """List warnings about estimates that should not be taken at face value."""
        names = np.array(self.unknowns.names)
        count = len(self.unknowns)
        is_named = ~self.unknowns.has_role(Role.WEIGHT)
        is_asked = is_named & ~np.array([unknown.is_added for unknown in self.unknowns.entries])
        precision_alone = self._information.diagonal()[:count] / self.widening**2
        concerns = []
        if self.at_edge.any():
            concerns.append(
                f"The estimate of {', '.join(names[self.at_edge])} is at the edge of its range, so "
                "its interval is one-sided."
            )
        # With all else known, it would still be uncertain by more than a factor of 20.
        is_uninformed = is_asked & ~self.at_edge & (precision_alone < (Z95 / 3) ** 2)
        if is_uninformed.any():
            concerns.append(
                f"The data say almost nothing about {', '.join(names[is_uninformed])}. Fix it, or "
                "give a prior."
            )
        # Not knowing the others makes it ten times less certain, and that matters.
        is_inflated = (self.deviation**2 * precision_alone > 100) & (self.deviation > 0.25)
        is_inflated &= is_asked & ~is_uninformed
        correlation = self.covariance[:count, :count] / np.outer(self.deviation, self.deviation)
        is_linked = (abs(correlation) > 0.7) & (is_inflated[:, None] | is_inflated)
        groups = connected_components(is_linked & np.outer(is_named, is_named), directed=False)[1]
        for group in np.unique(groups[is_inflated]):
            members = names[groups == group]
            others = "from the other parameters" if len(members) == 1 else "apart"
            concerns.append(
                f"The data cannot tell {' and '.join(members)} {others}: a change in one is undone "
                "by another. Fix one, or give a prior."
            )
        return concerns
