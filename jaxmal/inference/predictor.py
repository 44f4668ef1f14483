"""A model's predictions for rows of data, as a function of its free parameters and courses."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmal.batches.retries import Execution, map_points
from jaxmal.core.derived import people_by_patch
from jaxmal.core.editing import in_float64, with_point
from jaxmal.core.model import Model
from jaxmal.engine.backends.kernel import Partial
from jaxmal.engine.check import OK
from jaxmal.engine.derivatives import Derivative, Variation, differentiate
from jaxmal.engine.methods import Method, ladder
from jaxmal.inference.course_priors import Courses, Part
from jaxmal.inference.latent import Linear, Posterior
from jaxmal.inference.likelihoods import LEAST
from jaxmal.inference.observations import Observed
from jaxmal.inference.unknowns import REACH, Unknowns

Points = Float[np.ndarray, "points unknowns"]

#: About how many a search makes.
_LINEARISATIONS = 10


def _slopes(
    readout: Observed,
    paths: tuple[str, ...],
    by: tuple[int, ...],
    method: Method,
    model: Model,
    row: Array,
) -> tuple[Array, Array]:
    """The readings, then their derivatives by the paths numbered `by`, unchecked; the status is of both."""
    directions = np.eye(len(paths))[list(by)]

    def model_at(changes: Float[Array, " by"]) -> Model:
        # A sum, since a matrix product would leave the CPU's kernel unfused.
        return with_point(model, paths, row + (changes[:, None] * directions).sum(0))

    variation = Variation(model_at, jnp.maximum(abs(row[np.array(by)]), 0.1))
    found = jax.vmap(
        lambda direction: differentiate(variation, readout, method, [direction]),
        out_axes=Derivative(None, None, 1, 1),  # type: ignore[arg-type]
    )(jnp.eye(len(by)))
    return jnp.append(found.values, found.unchecked), found.status


@dataclasses.dataclass(frozen=True)
class Predictor:
    """The unknowns are `unknowns` on their free scale, and then those of `courses`."""

    model: Model
    readout: Observed
    cells: Int[np.ndarray, " rows"]
    unknowns: Unknowns
    courses: Courses

    @property
    def paths(self) -> tuple[str, ...]:
        return (*self.unknowns.paths, *self.courses.paths)

    @property
    def is_seasonal(self) -> Bool[np.ndarray, " unknowns"]:
        return np.pad(self.courses.is_seasonal, (len(self.unknowns.names), 0))

    @functools.cached_property
    def people(self) -> float:
        return float(people_by_patch(self.model).sum())

    @functools.cached_property
    def _parts(self) -> list[Part]:
        def wider(matrix: np.ndarray) -> np.ndarray:
            return np.pad(matrix, (len(self.unknowns.names), 0))

        return [
            Part(
                p.name,
                p.choices,
                tuple(map(wider, p.covariances)),
                None if p.gauge is None else wider(p.gauge),
            )
            for p in self.courses.parts
        ]

    def posterior(
        self,
        counts: np.ndarray,
        tested: np.ndarray,
        means: np.ndarray,
        spreads: np.ndarray,
        dispersions: tuple[float, ...],
    ) -> Posterior:
        """Before any data. `means` and `spreads` are the priors of the free parameters."""
        rest = 0, self.courses.basis.shape[1]
        fixed = np.diag(np.pad(spreads**2, rest))
        return Posterior(counts, tested, np.pad(means, rest), fixed, self._parts, dispersions)

    def natural(self, points: Points) -> Float[np.ndarray, "points names"]:
        return self.unknowns.natural(
            np.clip(points[:, : len(self.unknowns.names)], -2 * REACH, 2 * REACH)
        )

    def values(self, points: Points) -> Float[np.ndarray, "points paths"]:
        courses = points[:, len(self.unknowns.names) :] @ self.courses.basis.T
        return np.hstack([self.natural(points)[:, : len(self.unknowns.paths)], courses])

    def _reported(self, points: Points) -> Float[np.ndarray, "points rows"]:
        """The logarithm of the share of each row's cases that is reported, if that is an unknown."""
        shares = self.natural(points)[:, len(self.unknowns.paths) :].prod(1, keepdims=True)
        return np.log(shares) * self.readout.is_reported[self.cells]

    def linearised(
        self, points: Points, offsets: np.ndarray, is_checked: bool
    ) -> list[Linear | None]:
        """With `offsets` added to the logarithms. Only one that `is_checked` is retried."""
        count, unknowns = len(self.unknowns.paths), self.unknowns
        by = np.flatnonzero(np.append([True] * count, self.courses.in_data))
        task = Partial(_slopes, (self.readout, self.paths, tuple(by.tolist())))
        tried = list(ladder(in_float64(self.model), 1, "forward"))[: None if is_checked else 1]
        execution = Execution(
            on_cpu=8 if len(self.model.patches) <= 1 else 1, repeats=_LINEARISATIONS
        )
        read, status = map_points(
            task,
            self.model,
            (),
            self.values(points),
            tried,
            execution,
            solves=len(by),
        )
        values, slopes = np.split(read, [len(self.readout.is_reported)], axis=1)
        values = np.maximum(values[:, self.cells], LEAST)
        slopes = slopes.reshape(len(points), -1, len(by))[:, self.cells] / values[..., None]
        natural = self.natural(points)
        of_reporting = self.readout.is_reported[self.cells, None] / natural[:, None, count:]
        of_free = (
            np.concatenate([slopes[..., :count], of_reporting], axis=2)
            * unknowns.slopes(natural)[:, None]
        )
        slopes = np.concatenate(
            [of_free, slopes[..., count:] @ self.courses.basis[self.courses.in_data]], axis=2
        )
        logs = np.log(values) + self._reported(points) + offsets.reshape(len(points), -1)
        usable = (
            (abs(slopes) < 1e6).all((1, 2))
            & (abs(logs) < 60).all(1)
            & ((status == OK) | (not is_checked))
        )
        return [
            Linear(*pair) if good else None
            for good, *pair in zip(usable, logs, slopes, strict=True)
        ]
