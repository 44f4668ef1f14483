"""A model, its unknowns and a likelihood, joined with data into one posterior.

Fits, profiles, forecasts and samplers all work on a `Posterior`. Its functions take the model's
readings from the caller, who can then solve the points of many posteriors as one batch.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmal.core.editing import in_float64, with_point
from jaxmal.core.model import Model
from jaxmal.engine.reading import read_or_nan
from jaxmal.inference.effects import Effects
from jaxmal.inference.elementwise import Numbers, Same, array_functions
from jaxmal.inference.families import Rows
from jaxmal.inference.likelihood import LEAST, Data, Likelihood, Noise, RowScores
from jaxmal.inference.observations import Observed
from jaxmal.inference.prior import Prior, Vector
from jaxmal.inference.unknowns import Role, Unknowns

Positions = Float[np.ndarray, "points entries"]
Square = Float[np.ndarray, "entries entries"]


@dataclasses.dataclass(frozen=True)
class Problem:
    """All of a fit but the data's values.

    A point is a vector of the unconstrained `unknowns`, and then the `effects`.
    """

    model: Model
    unknowns: Unknowns
    effects: Effects
    readout: Observed
    #: Where the readout has each row.
    cells: Int[np.ndarray, " rows"]
    likelihood: Likelihood

    @property
    def size(self) -> int:
        return len(self.unknowns) + len(self.effects)

    @property
    def paths(self) -> tuple[str, ...]:
        """Return the paths that a point sets in the model."""
        return (*self.unknowns.paths, *self.effects.paths)

    @functools.cached_property
    def differentiated(self) -> Int[np.ndarray, " directions"]:
        """Return the indices of the `paths` that can act on a prediction."""
        return np.flatnonzero([True] * len(self.unknowns.paths) + list(self.effects.reaches_data))

    @property
    def start(self) -> Vector:
        return self.padded(self.unknowns.start)

    def padded(self, of_unknowns: np.ndarray) -> np.ndarray:
        """Extend an array over the unknowns with zeros for the effects."""
        zeros = np.zeros((*of_unknowns.shape[:-1], len(self.effects)), of_unknowns.dtype)
        return np.concatenate([of_unknowns, zeros], axis=-1)

    def within_limits(self, points: np.ndarray) -> np.ndarray:
        """Clip the unknowns to the limits of the search."""
        named, effects = np.split(points, [len(self.unknowns)], axis=-1)
        return np.concatenate([np.clip(named, *self.unknowns.search_limits), effects], axis=-1)

    @functools.cached_property
    def is_variance(self) -> Bool[np.ndarray, " entries"]:
        """Flag what `variances` estimates: the noise and the spreads, if there are random effects."""
        has_random_effects = bool(len(self.effects) or self.unknowns.pools)
        return self.padded(self.unknowns.has_role(Role.NOISE, Role.SPREAD) & has_random_effects)

    @functools.cached_property
    def is_reported(self) -> Bool[np.ndarray, " rows"]:
        return self.readout.is_reported[self.cells]

    def values(self, points: Same) -> Same:
        """Return the value that each point sets at each of `paths`."""
        named = self.unknowns.natural(points)[..., : len(self.unknowns.paths)]
        knots = points[..., len(self.unknowns) :] @ self.effects.basis.T
        return array_functions(points).concatenate([named, knots], axis=-1)

    def read(self, values: Float[Array, " paths"]) -> Float[Array, " rows"]:
        """Solve for the readings, as a pure function. They are NaN if the solve fails its check."""
        model = with_point(in_float64(self.model), self.paths, values)
        return read_or_nan(model, self.readout)[0]["values"][self.cells]


class Prediction(NamedTuple):
    """The model's readings at a point, and their derivatives by the paths that it differentiates."""

    readings: Rows
    jacobian: Float[np.ndarray, "rows directions"]
    #: Whether the readings pass the solver's error check, and whether their derivatives do.
    is_solved: bool
    is_resolved: bool


class Expansion(NamedTuple):
    """The loss near a point, as a quadratic with Fisher's information for its curvature."""

    loss: float
    gradient: Vector
    information: Square
    prior_precision: Square
    expected: Rows
    #: The derivatives of `expected`, on the scale of each row's link.
    slopes: Float[np.ndarray, "rows entries"]
    scores: RowScores


@dataclasses.dataclass(frozen=True)
class Posterior:
    """A problem with its data and its prior.

    Its loss is minus the log-likelihood and the log-prior. Leading axes of points are a batch.
    """

    problem: Problem
    data: Data
    prior: Prior

    def noise(self, points: np.ndarray) -> Noise:
        unknowns = self.problem.unknowns
        return unknowns.by_name(unknowns.natural(points), Role.NOISE)

    def _exposure(self, values: Numbers) -> Numbers:
        exposure: Numbers = self.data.exposure
        for share in self.problem.unknowns.by_name(values, Role.REPORTING).values():
            exposure = exposure * array_functions(share).where(self.problem.is_reported, share, 1)
        return exposure

    def _expected(self, values: Numbers, readings: Numbers) -> Numbers:
        maximum = array_functions(readings).maximum
        return maximum(readings * self._exposure(values), self.problem.likelihood.least)

    def expected(self, points: np.ndarray, readings: Rows) -> Rows:
        return np.asarray(self._expected(self.problem.unknowns.natural(points), readings))

    def log_likelihood(self, values: Numbers, readings: Numbers) -> Numbers:
        """Sum the log-likelihood of the fitted rows, at natural `values` of the unknowns."""
        noise = self.problem.unknowns.by_name(values, Role.NOISE)
        expected = self._expected(values, readings)
        terms = self.problem.likelihood.log_densities(self.data, expected, noise)
        return array_functions(terms).where(self.data.is_fitted, terms, 0).sum(-1)

    def loss(self, points: np.ndarray, readings: Rows) -> np.ndarray:
        """Return minus the log-posterior, or infinity where it cannot be computed."""
        with np.errstate(all="ignore"):
            values = self.problem.unknowns.natural(points)
            loss = -self.log_likelihood(values, readings) - self.prior.log_density(points)
        return np.where(np.isfinite(loss) & np.isfinite(readings).all(-1), loss, np.inf)

    def pure_log_likelihood(
        self, values: Float[Array, " unknowns"], at_paths: Float[Array, " paths"]
    ) -> Float[Array, ""]:
        """Solve the model and give the log-likelihood, in JAX. It is minus infinity if the solve fails."""
        readings = self.problem.read(at_paths)
        has_failed = jnp.isnan(readings).any()
        # A NaN would reach the gradient even if it were masked.
        total = self.log_likelihood(values, jnp.where(has_failed, 0.5, readings))
        return jnp.where(has_failed, -jnp.inf, total)

    def pure_loss(self, point: Float[Array, " entries"]) -> Float[Array, ""]:
        """Compute `loss` as a JAX function, which solves the model itself."""
        values = jnp.asarray(self.problem.unknowns.natural(point))
        log_likelihood = self.pure_log_likelihood(values, jnp.asarray(self.problem.values(point)))
        return -log_likelihood - self.prior.log_density(point)

    def _slopes(self, point: Vector, prediction: Prediction, expected: Rows) -> np.ndarray:
        """Take the Jacobian from the model's paths to the point's entries, and to each row's link."""
        problem = self.problem
        unknowns = self.problem.unknowns
        values = unknowns.natural(point)
        stretch = unknowns.slopes(point)
        exposed = prediction.jacobian * self._exposure(values)[:, None]
        count = len(unknowns.paths)
        slopes = np.zeros((len(expected), problem.size))
        slopes[:, :count] = exposed[:, :count] * stretch[:count]
        of_knots = problem.effects.basis[np.array(problem.effects.reaches_data, bool)]
        slopes[:, len(unknowns) :] = exposed[:, count:] @ of_knots
        for at in np.flatnonzero(unknowns.has_role(Role.REPORTING)):
            slopes[:, at] = problem.is_reported * expected * stretch[at] / values[at]
        slopes[expected == LEAST] = 0
        return slopes / np.where(problem.likelihood.has_log_link, expected, 1)[:, None]

    def expansion(self, point: Vector, prediction: Prediction) -> Expansion:
        """Expand the loss to second order at `point`. The loss is infinite if any part is not finite."""
        with np.errstate(all="ignore"):
            expected = self.expected(point, prediction.readings)
            slopes = self._slopes(point, prediction, expected)
            scores = self.problem.likelihood.scores(self.data, expected, self.noise(point))
            gradient, precision = self.prior.gradient_and_precision(point)
            gradient = gradient - scores.score @ slopes
            information = precision + (slopes.T * scores.weight) @ slopes
        for name, score in scores.noise_scores.items():
            at = self.problem.unknowns.names.index(name)
            gradient[at] -= score
            information[at, at] += scores.noise_weights[name]
        is_finite = np.isfinite(gradient).all() and np.isfinite(information).all()
        loss = float(self.loss(point, prediction.readings)) if is_finite else np.inf
        return Expansion(loss, gradient, information, precision, expected, slopes, scores)
