"""Many unknowns under Gaussian priors: the mode by Gauss-Newton, and Laplace's approximation.

Around the mode, the logarithms of the predictions are linear in the unknowns. The evidence for each
choice of the prior's sizes and of the counts' dispersion then has a closed form, and the posterior
is their mixture.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg, special

from jaxmal.inference.course_priors import Matrix, Part

Vector = Float[np.ndarray, " unknowns"]
Rows = Float[np.ndarray, " rows"]
DISPERSIONS = (0.003, 0.02, 0.12)
#: Evidence is raised to this power, since no choice on so coarse a grid is the true one.
_TEMPER = 0.6
#: A count this many standard deviations from what the others predict is given less weight.
_OUTLYING = 2.5
_LONGEST_STEP, _MOST_ITERATIONS, _SETTLED = 1.5, 40, 0.05
#: The iterations at which the choices are weighed. After the last, the mode has a fixed target.
_WEIGHINGS = (2, 4, 6)


class Linear(NamedTuple):
    """The logarithms of the predictions near some unknowns."""

    logs: Rows
    slopes: Float[np.ndarray, "rows unknowns"]


def _log_negative_binomial(count: Rows, mean: Rows, dispersion: Rows) -> Rows:
    size = 1 / np.maximum(dispersion, 1e-9)
    ways = special.gammaln(count + size) - special.gammaln(size) - special.gammaln(count + 1)
    return ways + count * np.log(mean / size) - (count + size) * np.log1p(mean / size)


@dataclasses.dataclass
class Posterior:
    """That of one data set, as the search improves it. A row whose count is NaN is left out.

    Attributes:
        tested: NaN for a count, and for a survey the number tested.
        fixed: The covariance of the unknowns that no part of the prior covers.
        dispersions: Those that the counts may have; (0,) for Poisson counts.
    """

    counts: Rows
    tested: Rows
    mean: Vector
    fixed: Matrix
    parts: Sequence[Part]
    dispersions: tuple[float, ...]

    def __post_init__(self) -> None:
        self.seen = ~np.isnan(self.counts)
        self.mode, self.last = self.mean.copy(), self.mean.copy()
        #: Extra dispersion, for outliers.
        self.excess = np.zeros(self.seen.sum())
        sizes = [len(self.dispersions), *(len(part.choices) for part in self.parts)]
        #: A row for each combination: the dispersion's number, then each part's choice.
        self.choices = np.array(list(itertools.product(*map(range, sizes))))
        self.log_prior, self.evidence = np.zeros((2, len(self.choices)))
        self.gains = np.ones(len(self.parts))
        self.is_gauging = True
        self.change, self.damping = np.inf, 1.0

    @property
    def weights(self) -> Float[np.ndarray, " choices"]:
        return special.softmax(_TEMPER * self.evidence + self.log_prior)

    def chances(self, column: int) -> np.ndarray:
        """Those of each dispersion, for column 0, or of each choice of the part before `column`."""
        return np.bincount(self.choices[:, column], self.weights)

    @property
    def dispersion(self) -> float:
        return float(self.chances(0) @ self.dispersions)

    def take(self, linear: Linear) -> None:
        """The predictions of all rows, near the mode as it now is."""
        self.predicted, self.linear = (
            linear,
            Linear(linear.logs[self.seen], linear.slopes[self.seen]),
        )
        if self.is_gauging:
            for at, part in enumerate(self.parts):
                if part.gauge is not None:
                    effect = ((self.linear.slopes @ part.gauge) * self.linear.slopes).sum(1).mean()
                    self.gains[at] = np.clip(1 / max(effect, 1e-9), 1e-3, 9)

    def _covariance(self) -> Matrix:
        """The prior's, averaged over the choices."""
        chances = [self.chances(at + 1) for at in range(len(self.parts))]
        pairs = zip(self.parts, self.gains, chances, strict=True)
        return self.fixed + sum(
            g * c * k
            for part, g, own in pairs
            for c, k in zip(own, part.covariances, strict=True)
            if c
        )

    def _working(self, dispersion: float, is_first: bool = False) -> tuple[Rows, Rows, float]:
        """The data as Gaussian readings of the linear model, their weights, and the evidence left over."""
        count, tested, logs = self.counts[self.seen], self.tested[self.seen], self.linear.logs
        is_survey = ~np.isnan(tested)
        mean, spread = np.exp(logs) * np.where(is_survey, tested, 1), dispersion + self.excess
        # A binomial count is a negative binomial one of negative dispersion.
        spread = np.where(is_survey, -1 / np.maximum(tested, 1.001 * mean), spread)
        score, weight = (count - mean) / (1 + spread * mean), mean / (1 + spread * mean)
        # The larger of the observed and the expected curvature keeps steps short from either side.
        weight *= np.maximum(1, (1 + spread * count) / (1 + spread * mean))
        gap = score / weight
        if is_first:
            gap, weight = np.log((count + 0.5) / mean), 1 / (1 / (count + 0.5) + abs(spread) + 0.02)
        own = ~is_survey
        exact = _log_negative_binomial(count[own], mean[own], spread[own]).sum()
        left = exact + (weight * gap**2)[own].sum() / 2
        return gap + self.linear.slopes @ (self.mode - self.mean), weight, left

    def _reduced(self, dispersion: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The same with unit weights, and no more rows than unknowns."""
        readings, weight, left = self._working(dispersion)
        design, readings = np.sqrt(weight)[:, None] * self.linear.slopes, np.sqrt(weight) * readings
        if len(design) <= design.shape[1]:
            return design, readings, left
        basis, triangle = np.linalg.qr(design)
        kept = basis.T @ readings
        return triangle, kept, left - (readings @ readings - kept @ kept) / 2

    def weigh(self) -> None:
        """Find the evidence for each combination of choices."""
        for number, dispersion in enumerate(self.dispersions):
            design, readings, left = self._reduced(dispersion)
            terms = [
                [g * design @ k @ design.T for k in part.covariances]
                for part, g in zip(self.parts, self.gains, strict=True)
            ]
            base = design @ self.fixed @ design.T + np.eye(len(design))
            for row in np.flatnonzero(self.choices[:, 0] == number):
                total = base + sum(
                    own[at] for own, at in zip(terms, self.choices[row, 1:], strict=True)
                )
                root = linalg.lapack.dpotrf(total, lower=True, clean=False)[0]
                white = linalg.lapack.dtrtrs(root, readings, lower=True)[0]
                self.evidence[row] = left - white @ white / 2 - np.log(root.diagonal()).sum()

    def step(self, is_first: bool, is_robust: bool) -> None:
        """A Gauss-Newton step under the average of the choices."""
        readings, weight, _ = self._working(self.dispersion, is_first)
        covariance = self._covariance()
        design = np.sqrt(weight)[:, None] * self.linear.slopes
        after = np.linalg.solve(np.eye(len(self.mode)) + covariance @ design.T @ design, covariance)
        found = after @ (design.T @ (np.sqrt(weight) * readings))
        move = self.mean + found - self.mode
        if is_robust:
            unexplained = np.maximum(1 - ((design @ after) * design).sum(1), 1e-9)
            miss = (readings - self.linear.slopes @ found) / unexplained
            variance = 1 / (weight * unexplained) - self.excess
            self.excess = np.clip((miss / _OUTLYING) ** 2 - variance, 0, 3)
        # In standard deviations of the data.
        change = float(abs(design @ move).max())
        self.damping = (
            max(self.damping / 2, 0.1) if change > self.change else min(1.5 * self.damping, 1)
        )
        self.last, self.change = self.mode, change
        self.mode = self.mode + move * min(
            self.damping, _LONGEST_STEP / max(abs(move).max(), 1e-12)
        )

    def innovations(self, order: np.ndarray) -> Rows:
        """How far each row is from what those before it in `order` predict, in standard deviations."""
        readings, weight, _ = self._working(self.dispersion)
        design = (np.sqrt(weight)[:, None] * self.linear.slopes)[order]
        root = np.linalg.cholesky(design @ self._covariance() @ design.T + np.eye(len(order)))
        found = linalg.solve_triangular(root, (np.sqrt(weight) * readings)[order], lower=True)
        return found[np.argsort(order)]

    @property
    def converged(self) -> bool:
        return self.change < _SETTLED

    def draws(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Of the unknowns, and of the dispersion."""
        # Evenly through the weights, which takes some of the noise out.
        picked = np.searchsorted(self.weights.cumsum(), (random.permutation(count) + 0.5) / count)
        choices, unknowns = self.choices[picked], np.zeros((count, len(self.mode)))
        roots = [
            _root(self.fixed),
            *(
                np.sqrt(g) * np.stack([_root(k) for k in p.covariances])
                for p, g in zip(self.parts, self.gains, strict=True)
            ),
        ]
        reduced = functools.cache(self._reduced)
        for row in np.unique(picked):
            own, (number, *chosen) = picked == row, self.choices[row]
            design, readings, _ = reduced(self.dispersions[number])
            root = np.hstack(
                [roots[0], *(each[at] for each, at in zip(roots[1:], chosen, strict=True))]
            )
            # Matheron's rule: a draw from the prior, moved by how far its own data are from the real.
            before, seen = (
                random.standard_normal((own.sum(), root.shape[1])) @ root.T,
                design @ root,
            )
            misses = readings - before @ design.T - random.standard_normal((own.sum(), len(design)))
            moves = np.linalg.solve(seen @ seen.T + np.eye(len(design)), misses.T)
            unknowns[own] = self.mean + before + (root @ (seen.T @ moves)).T
        return unknowns, np.array(self.dispersions)[choices[:, 0]]


def _root(covariance: Matrix) -> Matrix:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


def search(
    posteriors: Sequence[Posterior],
    linearise: Callable[[np.ndarray, np.ndarray, bool], list[Linear | None]],
    pool: Callable[[Sequence[Posterior]], Any] = lambda _: None,
    report: Callable[[int], Any] = lambda _: None,
) -> Bool[np.ndarray, " sets"]:
    """Take each posterior to its mode, and say at which the solves pass their check.

    `linearise` takes the numbers of some sets, their unknowns, and whether to check; it gives None
    for one that cannot be solved. `pool` may change the priors, once all have been weighed.
    """

    def solved(sets: list[int], is_checked: bool) -> list[int]:
        modes = np.array([posteriors[at].mode for at in sets])
        found = (
            dict(zip(sets, linearise(np.array(sets), modes, is_checked), strict=True))
            if sets
            else {}
        )
        for at, linear in found.items():
            if linear is None:
                posteriors[at].mode = (posteriors[at].mode + posteriors[at].last) / 2
            else:
                posteriors[at].take(linear)
        return [at for at, linear in found.items() if linear is not None]

    active = begun = solved(list(range(len(posteriors))), False)
    for turn in range(_MOST_ITERATIONS):
        moving = [posteriors[at] for at in (solved(active, False) if turn else active)]
        if turn in _WEIGHINGS:
            for own in moving:
                own.weigh()
            pool([posteriors[at] for at in begun])
        for own in moving:
            own.is_gauging = turn < _WEIGHINGS[-1]
            own.step(turn < 2, _WEIGHINGS[0] < turn <= _WEIGHINGS[-1] and any(own.dispersions))
        left = [at for at in active if turn <= _WEIGHINGS[-1] or not posteriors[at].converged]
        report(len(active) - len(left))
        if not (active := left):
            break
    report(len(posteriors) - len(begun) + len(active))
    return np.isin(np.arange(len(posteriors)), solved(begun, True))
