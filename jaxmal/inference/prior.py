"""What is believed of the unknowns before the data, as a density over the free vector."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from jaxmal.inference.effects import Effects, Matrix
from jaxmal.inference.elementwise import Elementwise, Numbers, array_functions
from jaxmal.inference.unknowns import NormalPrior, Unknowns

Vector = Float[np.ndarray, " free"]
ByComponent = Float[np.ndarray, " components"]
#: A flat prior over an endless range is cut off at this many times the estimate or the start.
CUT_OFF = 100.0
#: On the free scale, the width over which the density falls at a cut-off.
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
    """The free vector holds `unknowns`, and then `effects`.

    Attributes:
        mean: The mean of each entry whose prior is normal.
        deviations: The standard deviation of each such unknown, and infinity for the others.
        has_jacobian: Whether a prior on a natural value, a flat one included, is carried to the
            free scale. Draws need that. An estimate goes without, so that it is the most likely value.
        cut_offs: On the free scale, where priors with no end of their own are ended.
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
        priors = [u.prior if isinstance(u.prior, NormalPrior) else flat for u in unknowns.each]
        means, deviations = np.transpose(priors)
        mean = np.pad(means, (0, len(effects)))
        return cls(unknowns, effects, mean, deviations, Sizes.usual(effects))

    def for_draws(self, estimate: Vector) -> "Prior":
        """Add the Jacobian, and cut-offs that leave the posterior proper."""
        cut_offs = np.outer([-np.inf, np.inf], np.ones(len(self.unknowns)))
        for at in np.flatnonzero(self.is_on_natural_scale):
            unknown = self.unknowns.each[at]
            if unknown.prior or not unknown.scale.ends:
                cut_offs[:, at] = self.unknowns.reach[:, at]
            elif unknown.scale.ends == 1:
                cut_offs[1, at] = max(estimate[at], 0) + np.log(CUT_OFF)
        return dataclasses.replace(self, has_jacobian=True, cut_offs=cut_offs)

    @functools.cached_property
    def _own_densities(self) -> dict[int, Elementwise]:
        priors = enumerate(unknown.prior for unknown in self.unknowns.each)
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

    def past_cut_offs(self, free: Numbers) -> Numbers:
        """How far each unknown is beyond a cut-off: negative below the lower one."""
        assert self.cut_offs is not None
        named = free[..., : len(self.unknowns)]
        return named - array_functions(free).clip(named, *self.cut_offs)

    def log_density(self, free: Numbers) -> Numbers:
        """Return the log-prior at `free`. Leading axes are a batch."""
        xp = array_functions(free)
        count = len(self.unknowns)
        deviates = free - self.mean
        normal = np.flatnonzero(np.isfinite(self.deviations))
        total = _log_normal(deviates[..., normal], self.deviations[normal])
        for at, density in self._own_densities.items():
            total += density(free[..., at])
        for pool in self.unknowns.pools:
            spread = self.unknowns.each[pool.spread].scale.natural(
                xp.asarray(free)[..., pool.spread, None]
            )
            members = free[..., np.array(pool.members)]
            total += _log_normal(members - free[..., pool.mean, None], spread)
        if len(self.effects):
            white = deviates[..., count:] @ self._whitening.T
            total += _log_normal(white, np.ones(())) + np.log(self._whitening.diagonal()).sum()
        if self.has_jacobian:
            slopes = self.unknowns.slopes(free)[..., np.flatnonzero(self.is_on_natural_scale)]
            total += xp.log(abs(slopes)).sum(-1)
        if self.cut_offs is not None:
            total -= ((self.past_cut_offs(free) / _CUT_OFF_WIDTH) ** 2).sum(-1) / 2
        return total

    def _of_each_unknown(self, free: Vector) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the precision from the priors that unknowns have by themselves."""
        precision = self.deviations**-2.0
        gradient = precision * (free - self.mean)[: len(self.unknowns)]
        for at, density in self._own_densities.items():
            first, second = density.derivatives(free[at])
            gradient[at] = -first[0]
            precision[at] = max(-second[0], 0)
        if self.has_jacobian:
            for at in np.flatnonzero(self.is_on_natural_scale).tolist():
                scale = self.unknowns.each[at].scale
                gradient[at] -= scale.bend(free[at])
                precision[at] += (1 - scale.bend(free[at]) ** 2) / 2 if scale.ends == 2 else 0
        if self.cut_offs is not None:
            past = self.past_cut_offs(free)
            gradient += past / _CUT_OFF_WIDTH**2
            precision += (past != 0) / _CUT_OFF_WIDTH**2
        return gradient, precision

    def gradient_and_precision(self, free: Vector) -> tuple[Vector, Float[np.ndarray, "free free"]]:
        """Differentiate minus `log_density`. What a pool tells of its spread is left to `variances`."""
        count = len(self.unknowns)
        gradient, diagonal = (
            np.pad(x, (0, len(self.effects))) for x in self._of_each_unknown(free)
        )
        precision = np.diag(diagonal)
        for pool in self.unknowns.pools:
            spread = self.unknowns.each[pool.spread].scale.natural(free[pool.spread])
            standardising = np.eye(len(free))[pool.members] / spread
            standardising[:, pool.mean] = -1 / spread
            deviates = standardising @ free
            gradient += standardising.T @ deviates
            gradient[pool.spread] += len(deviates) - deviates @ deviates
            precision += standardising.T @ standardising
        if len(self.effects):
            precision[count:, count:] = self._whitening.T @ self._whitening
            gradient[count:] = precision[count:, count:] @ (free - self.mean)[count:]
        return gradient, precision
