"""The prior, as a density over a point: the unconstrained unknowns, and then the effects."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from jaxmal.inference.effects import Effects, Matrix
from jaxmal.inference.elementwise import Elementwise, Numbers, array_functions
from jaxmal.inference.unknowns import NormalPrior, Unknowns

Vector = Float[np.ndarray, " entries"]
ByComponent = Float[np.ndarray, " components"]
#: A flat prior over an endless range is cut off at this many times the estimate or the start.
CUT_OFF = 100.0
#: On the unconstrained scale, the width over which the density falls at a cut-off.
_CUT_OFF_WIDTH = 0.3


class Sizes(NamedTuple):
    """The logarithms of the sizes of the effects' components, and their normal priors."""

    logs: ByComponent
    means: ByComponent
    deviations: ByComponent
    #: The factor on each covariance that makes its size one on the predictions.
    gains: ByComponent

    @classmethod
    def usual(cls, effects: Effects) -> "Sizes":
        logs = np.log([component.usual_size for component in effects.components])
        deviations = np.array([component.log_size_sd for component in effects.components])
        return cls(logs, logs, deviations, np.ones_like(logs))


def _log_normal(deviates: Numbers, deviation: Numbers) -> Numbers:
    log = array_functions(deviation).log
    return (-((deviates / deviation) ** 2) / 2 - log(deviation) - np.log(2 * np.pi) / 2).sum(-1)


@dataclasses.dataclass(frozen=True)
class Prior:
    """The prior of a point, which holds `unknowns` and then `effects`.

    Attributes:
        mean: The mean of each entry whose prior is normal.
        deviations: The standard deviation of each such unknown, and infinity for the others.
        has_jacobian: Whether a prior on a natural value, a flat one included, is carried to the
            unconstrained scale. Draws need that. An estimate goes without, so that it is the most
            likely value.
        cut_offs: On the unconstrained scale, where improper priors are cut off.
    """

    unknowns: Unknowns
    effects: Effects
    mean: Vector
    deviations: Float[np.ndarray, " unknowns"]
    sizes: Sizes
    has_jacobian: bool = False
    cut_offs: Float[np.ndarray, "2 unknowns"] | None = None

    @classmethod
    def of(cls, unknowns: Unknowns, effects: Effects) -> "Prior":
        flat = NormalPrior(0.0, np.inf)
        priors = [u.prior if isinstance(u.prior, NormalPrior) else flat for u in unknowns.entries]
        means, deviations = np.transpose(priors)
        mean = np.pad(means, (0, len(effects)))
        return cls(unknowns, effects, mean, deviations, Sizes.usual(effects))

    def for_draws(self, estimate: Vector) -> "Prior":
        """Add the Jacobian, and cut-offs that leave the posterior proper."""
        cut_offs = np.outer([-np.inf, np.inf], np.ones(len(self.unknowns)))
        for at in np.flatnonzero(self.is_on_natural_scale):
            unknown = self.unknowns.entries[at]
            if unknown.prior or not unknown.scale.bound_count:
                cut_offs[:, at] = self.unknowns.search_limits[:, at]
            elif unknown.scale.bound_count == 1:
                cut_offs[1, at] = max(estimate[at], 0) + np.log(CUT_OFF)
        return dataclasses.replace(self, has_jacobian=True, cut_offs=cut_offs)

    @functools.cached_property
    def _user_densities(self) -> dict[int, Elementwise]:
        priors = enumerate(unknown.prior for unknown in self.unknowns.entries)
        return {at: prior for at, prior in priors if isinstance(prior, Elementwise)}

    @functools.cached_property
    def is_on_natural_scale(self) -> Bool[np.ndarray, " unknowns"]:
        pooled = [at for pool in self.unknowns.pools for at in pool.members]
        return np.isinf(self.deviations) & ~np.isin(np.arange(len(self.unknowns)), pooled)

    @functools.cached_property
    def component_covariances(self) -> list[Matrix]:
        factors = self.sizes.gains * np.exp(2 * self.sizes.logs)
        return [f * c.covariance for f, c in zip(factors, self.effects.components, strict=True)]

    @functools.cached_property
    def _whitening(self) -> Matrix:
        """Return the matrix that takes the effects to independent standard normals."""
        root = np.linalg.cholesky(sum(self.component_covariances))
        return linalg.lapack.dtrtri(root, lower=True)[0]

    @property
    def effects_precision(self) -> Matrix:
        return self._whitening.T @ self._whitening

    def past_cut_offs(self, point: Numbers) -> Numbers:
        """Measure how far each unknown is beyond a cut-off: negative below the lower one."""
        assert self.cut_offs is not None
        named = point[..., : len(self.unknowns)]
        return named - array_functions(point).clip(named, *self.cut_offs)

    def log_density(self, point: Numbers) -> Numbers:
        """Return the log-prior at `point`. Leading axes are a batch."""
        xp = array_functions(point)
        count = len(self.unknowns)
        deviates = point - self.mean
        normal = np.flatnonzero(np.isfinite(self.deviations))
        total = _log_normal(deviates[..., normal], self.deviations[normal])
        for at, density in self._user_densities.items():
            total += density(point[..., at])
        for pool in self.unknowns.pools:
            spread = self.unknowns.entries[pool.spread].scale.natural(
                xp.asarray(point)[..., pool.spread, None]
            )
            members = point[..., np.array(pool.members)]
            total += _log_normal(members - point[..., pool.mean, None], spread)
        if len(self.effects):
            white = deviates[..., count:] @ self._whitening.T
            total += _log_normal(white, np.ones(())) + np.log(self._whitening.diagonal()).sum()
        if self.has_jacobian:
            slopes = self.unknowns.slopes(point)[..., np.flatnonzero(self.is_on_natural_scale)]
            total += xp.log(abs(slopes)).sum(-1)
        if self.cut_offs is not None:
            total -= ((self.past_cut_offs(point) / _CUT_OFF_WIDTH) ** 2).sum(-1) / 2
        return total

    def _independent_terms(self, point: Vector) -> tuple[np.ndarray, np.ndarray]:
        """Give the gradient and the diagonal precision of the priors that involve one unknown each."""
        precision = self.deviations**-2.0
        gradient = precision * (point - self.mean)[: len(self.unknowns)]
        for at, density in self._user_densities.items():
            first, second = density.derivatives(point[at])
            gradient[at] = -first[0]
            precision[at] = max(-second[0], 0)
        if self.has_jacobian:
            for at in np.flatnonzero(self.is_on_natural_scale).tolist():
                scale = self.unknowns.entries[at].scale
                derivative = scale.log_slope_derivative(point[at])
                gradient[at] -= derivative
                if scale.bound_count == 2:
                    precision[at] += (1 - derivative**2) / 2
        if self.cut_offs is not None:
            past = self.past_cut_offs(point)
            gradient += past / _CUT_OFF_WIDTH**2
            precision += (past != 0) / _CUT_OFF_WIDTH**2
        return gradient, precision

    def gradient_and_precision(
        self, point: Vector
    ) -> tuple[Vector, Float[np.ndarray, "entries entries"]]:
        """Differentiate minus `log_density`. What a pool tells of its spread is left to `variances`."""
        count = len(self.unknowns)
        gradient, diagonal = (
            np.pad(x, (0, len(self.effects))) for x in self._independent_terms(point)
        )
        precision = np.diag(diagonal)
        for pool in self.unknowns.pools:
            spread = self.unknowns.entries[pool.spread].scale.natural(point[pool.spread])
            standardising = np.eye(len(point))[pool.members] / spread
            standardising[:, pool.mean] = -1 / spread
            deviates = standardising @ point
            gradient += standardising.T @ deviates
            gradient[pool.spread] += len(deviates) - deviates @ deviates
            precision += standardising.T @ standardising
        if len(self.effects):
            precision[count:, count:] = self.effects_precision
            gradient[count:] = precision[count:, count:] @ (point - self.mean)[count:]
        return gradient, precision
