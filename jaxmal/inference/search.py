"""Find the mode of many posteriors at once: by any Optax optimiser, and then by Gauss-Newton.

Each round takes one Jacobian, and tries several steps of a trust region in one batch. Epidemic
likelihoods are long, curved valleys, so steps that fall short are moved back to the valley's floor.
A Gauss-Newton step is taken only if it lowers the loss.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from jaxmal.engine.methods import Method
from jaxmal.inference import variances
from jaxmal.inference.likelihood import Data
from jaxmal.inference.linear_algebra import inverse
from jaxmal.inference.predictor import Predictor, methods_for
from jaxmal.inference.prior import Vector
from jaxmal.inference.problem import Expansion, Positions, Posterior, Prediction

#: A search has converged when a Newton step would gain less log-likelihood than this.
TOLERANCE = 1e-3
#: A second optimum matters if its log-likelihood is within this of the best.
RIVAL_GAP = 3.0
#: On the unconstrained scale: the longest step, and the shorter ones that are tried, as shares of the first.
_LONGEST_STEP = 2.0
_RADII = np.array([1, 0.4, 0.1, 0.02, 0.002])
_DAMPINGS = np.append(0, np.geomspace(1e-24, 1e6, 91))
#: The variances move once a Newton step would gain less than this, and stop at this gain of their own.
_NEAR_THE_MODE = 10.0
_VARIANCES_SETTLED = 0.01
_MOST_VARIANCE_STEPS = 25
_RESCALED_STEPS = 3
Report = Callable[[int], object]


class Settings(NamedTuple):
    #: The most rounds of Gauss-Newton.
    rounds: int = 100
    #: A search stops at this gain. It is far below `TOLERANCE`, for the estimates' last digits.
    gain: float = 1e-7
    optimiser: optax.GradientTransformation | None = None
    steps: int = 0
    devices: Sequence[jax.Device] | int | None = None
    #: Called after each step and round, to show progress.
    report: Report = lambda _: None


@dataclasses.dataclass(frozen=True)
class Search:
    """Where one search stands.

    Attributes:
        group: Searches of one group have the same posterior, and only the best of them matters.
        held: The entries of the point that it may not change.
        fits_variances: Whether it estimates the variances of random effects, or keeps them.
        method: The method by which `prediction` was solved.
        last_step: The step that led to `point`, which serves as momentum.
        variance_steps: The steps that the variances have taken so far.
    """

    posterior: Posterior
    point: Vector
    group: int
    held: tuple[int, ...] = ()
    fits_variances: bool = True
    method: Method | None = None
    prediction: Prediction | None = None
    last_step: Vector | float = 0.0
    variance_steps: tuple[np.ndarray, ...] = ()

    @functools.cached_property
    def expansion(self) -> Expansion:
        assert self.prediction is not None
        return self.posterior.expansion(self.point, self.prediction)

    @property
    def loss(self) -> float:
        return self.expansion.loss

    @functools.cached_property
    def is_movable(self) -> Bool[np.ndarray, " entries"]:
        """Flag the entries that may move: not held, not variances, and not pressed against a limit."""
        problem = self.posterior.problem
        downhill = self.point - 1e-9 * np.sign(self.expansion.gradient)
        is_pressed = problem.within_limits(downhill) != downhill
        return ~(is_pressed | problem.is_variance | np.isin(np.arange(problem.size), self.held))

    @functools.cached_property
    def curvature(self) -> Float[np.ndarray, "movable movable"]:
        """Return the information, plus what the unconstrained scale adds to it on the way to a bound."""
        problem = self.posterior.problem
        scale_curvatures = [
            unknown.scale.log_slope_derivative(unconstrained)
            for unknown, unconstrained in zip(problem.unknowns.entries, self.point, strict=False)
        ]
        added = np.maximum(self.expansion.gradient * problem.padded(np.array(scale_curvatures)), 0)
        return (self.expansion.information + np.diag(added))[
            np.ix_(self.is_movable, self.is_movable)
        ]

    @functools.cached_property
    def gain(self) -> float:
        """Return how much a Newton step would lower the loss."""
        if not np.isfinite(self.loss):
            return np.inf
        gradient = self.expansion.gradient[self.is_movable]
        return float(gradient @ inverse(self.curvature) @ gradient / 2)

    @property
    def has_variances(self) -> bool:
        problem = self.posterior.problem
        return self.fits_variances and bool(len(problem.effects) or problem.unknowns.pools)

    @functools.cached_property
    def marginal(self) -> variances.Marginal:
        return variances.marginal(self.posterior, self.point, self.expansion)

    @property
    def variances_would_move(self) -> bool:
        if not self.has_variances or len(self.variance_steps) >= _MOST_VARIANCE_STEPS:
            return False
        return self.gain < _NEAR_THE_MODE and self.marginal.gain > _VARIANCES_SETTLED

    @property
    def converged(self) -> bool:
        return self.gain < TOLERANCE

    @functools.cached_property
    def merit(self) -> float:
        """Return the score that ranks the searches of one group. Lower is better."""
        if not self.has_variances or not np.isfinite(self.loss):
            # Among searches that end level, one that has converged is preferred.
            return self.loss - 2 * TOLERANCE * self.converged
        others = ~self.posterior.problem.is_variance
        sizes = self.posterior.prior.sizes
        log_determinant = np.linalg.slogdet(self.expansion.information[np.ix_(others, others)])[1]
        return (
            self.loss
            + (log_determinant + (((sizes.logs - sizes.means) / sizes.deviations) ** 2).sum()) / 2
        )

    def at(self, point: Vector) -> "Search":
        """Return this search moved to `point`, and not yet solved there."""
        step = point - self.point
        return dataclasses.replace(self, point=point, prediction=None, last_step=step)


def solved(predictor: Predictor, searches: Sequence[Search]) -> list[Search]:
    """Give each search a prediction by this predictor's method, unless it has one."""
    searches = list(searches)
    stale = [
        at for at, s in enumerate(searches) if s.prediction is None or s.method != predictor.method
    ]
    if stale:
        predictions = predictor.predictions(np.array([searches[at].point for at in stale]))
        for at, prediction in zip(stale, predictions, strict=True):
            searches[at] = dataclasses.replace(
                searches[at], prediction=prediction, method=predictor.method
            )
    return searches


def _better(first: Search, second: Search) -> Search:
    return second if second.loss < first.loss else first


def _by_optax(predictor: Predictor, searches: list[Search], settings: Settings) -> list[Search]:
    """Run the optimiser, and keep the best point that each search passes."""
    optimiser = optax.with_extra_args_support(settings.optimiser or optax.adam(0.1))
    shared = searches[0].posterior
    is_movable = ~shared.problem.is_variance

    @jax.jit
    @jax.vmap
    def update(
        point: Array, state: optax.OptState, loss: Array, gradient: Array, data: Data
    ) -> tuple[Array, optax.OptState]:
        value_fn = dataclasses.replace(shared, data=data).pure_loss
        gradient = jnp.where(is_movable, gradient, 0)
        change, state = optimiser.update(
            gradient, state, point, value=loss, grad=gradient, value_fn=value_fn
        )
        return jnp.where(is_movable & jnp.isfinite(change), point + change, point), state

    data = jax.tree.map(lambda *columns: np.stack(columns), *(s.posterior.data for s in searches))
    best = current = searches
    state = jax.jit(jax.vmap(optimiser.init))(np.array([search.point for search in searches]))
    for _ in range(settings.steps):
        points = np.array([search.point for search in current])
        losses = np.array([search.loss for search in current])
        gradients = np.nan_to_num(
            [search.expansion.gradient for search in current], posinf=0, neginf=0
        )
        points, state = update(points, state, losses, gradients, data)
        points = shared.problem.within_limits(np.asarray(points))
        tried = solved(predictor, [s.at(point) for s, point in zip(current, points, strict=True)])
        best = list(map(_better, best, tried))
        current = [s if np.isfinite(s.loss) else b for s, b in zip(tried, best, strict=True)]
        settings.report(1)
    return best


def _with_better_variances(search: Search) -> Search:
    """Take one step in the variances of random effects, if it is time for one."""
    if not search.variances_would_move:
        return search
    step = search.marginal.step
    step = step / max(abs(step).max(), 1)
    if search.variance_steps and step @ search.variance_steps[-1] < 0:
        step = step / 2  # It overshot.
    posterior, point = variances.moved(search.posterior, search.point, step)
    if len(search.variance_steps) < _RESCALED_STEPS:
        posterior = variances.rescaled(posterior, search.expansion)
    steps = (*search.variance_steps, step)
    return dataclasses.replace(search, posterior=posterior, point=point, variance_steps=steps)


class _Trials(NamedTuple):
    points: Positions
    #: The eigendecomposition of the damped curvature that gave each trial's step.
    eigenvalues: Float[np.ndarray, "points movable"]
    eigenvectors: Float[np.ndarray, "entries movable"]


def _trials(search: Search) -> _Trials:
    """Propose a Levenberg-Marquardt step per radius; then the first halved, doubled, and with momentum."""
    expansion = search.expansion
    is_movable = search.is_movable
    values, movable_vectors = np.linalg.eigh(search.curvature)
    vectors = np.eye(len(is_movable))[:, is_movable] @ movable_vectors
    scale = max(values.max(), abs(expansion.gradient[is_movable]).max(), 1e-30)
    damped = np.maximum(values, 1e-16 * values.max() + 1e-60) + scale * _DAMPINGS[:, None]
    steps = -(expansion.gradient @ vectors / damped) @ vectors.T
    lengths = abs(steps).max(1)
    radii = min(lengths[0], _LONGEST_STEP) * _RADII
    chosen = (lengths <= radii[:, None]).argmax(1)
    first = steps[chosen[0]]
    others = [first / 2, 2 * first, first + search.last_step * is_movable]
    points = search.posterior.problem.within_limits(
        search.point + np.vstack([steps[chosen], others])
    )
    return _Trials(points, damped[np.append(chosen, [chosen[0]] * len(others))], vectors)


def _corrected_trials(search: Search, trials: _Trials, readings: np.ndarray) -> Positions:
    """Move the trials to undo the part of their predictions that the Jacobian did not foresee."""
    posterior = search.posterior
    expansion = search.expansion
    linked = posterior.problem.likelihood.linked
    with np.errstate(all="ignore"):
        change = linked(posterior.expected(trials.points, readings)) - linked(expansion.expected)
        unforeseen = change - (trials.points - search.point) @ expansion.slopes.T
        pull = (unforeseen * expansion.scores.weight) @ expansion.slopes @ trials.eigenvectors
        correction = np.nan_to_num(-(pull / trials.eigenvalues) @ trials.eigenvectors.T)
    correction = np.clip(correction, -_LONGEST_STEP, _LONGEST_STEP)
    return posterior.problem.within_limits(trials.points + correction)


def _read(predictor: Predictor, points: Sequence[Positions]) -> list[np.ndarray]:
    return np.split(predictor.readings(np.concatenate(points)), len(points)) if points else []


def _stepped(predictor: Predictor, searches: list[Search]) -> list[Search]:
    """Move each search to its best trial. One that no trial improves is returned as it is."""
    trials = [_trials(search) for search in searches]
    points = [trial.points for trial in trials]
    readings = _read(predictor, points)
    losses = [s.posterior.loss(*at) for s, *at in zip(searches, points, readings, strict=True)]
    fell_short = [at for at, s in enumerate(searches) if s.loss - losses[at].min() < 0.8 * s.gain]
    corrected = [_corrected_trials(searches[at], trials[at], readings[at]) for at in fell_short]
    for at, extra_points, extra_readings in zip(
        fell_short, corrected, _read(predictor, corrected), strict=True
    ):
        points[at] = np.vstack([points[at], extra_points])
        losses[at] = np.append(
            losses[at], searches[at].posterior.loss(extra_points, extra_readings)
        )
    moved = [
        search.at(tried[loss.argmin()]) if loss.min() < search.loss else search
        for search, tried, loss in zip(searches, points, losses, strict=True)
    ]
    return list(map(_better, searches, solved(predictor, moved)))


def _unfinished(searches: list[Search], active: list[int], gain: float) -> list[int]:
    """List the searches that have not converged, and might yet catch their group's best that has."""
    best: dict[int, float] = {}
    for search in searches:
        if search.converged and not search.has_variances:
            best[search.group] = min(search.loss, best.get(search.group, np.inf))
    return [
        at
        for at in active
        if (searches[at].gain > gain or searches[at].variances_would_move)
        and searches[at].loss - 10 * searches[at].gain
        < best.get(searches[at].group, np.inf) + RIVAL_GAP
    ]


def by_gauss_newton(
    predictor: Predictor, searches: Sequence[Search], settings: Settings
) -> list[Search]:
    """Go on until each search converges or stalls. Neither readings nor derivatives are checked."""
    searches = solved(predictor, searches)
    active = [at for at, search in enumerate(searches) if np.isfinite(search.loss)]
    for _ in range(settings.rounds):
        active = _unfinished(searches, active, settings.gain)
        if not active:
            break
        before = [_with_better_variances(searches[at]) for at in active]
        stalled = set()
        for at, search in zip(active, _stepped(predictor, before), strict=True):
            # Once converged, go on only while each round at least halves the remaining gain.
            is_slow = search.converged and search.gain > searches[at].gain / 2
            if search is searches[at] or (is_slow and not search.variances_would_move):
                stalled.add(at)
            searches[at] = search
        active = [at for at in active if at not in stalled]
        settings.report(1)
    return searches


def best_of_groups(searches: Sequence[Search]) -> dict[int, Search]:
    """Map each group to its search with the lowest `merit`."""
    return {search.group: search for search in sorted(searches, key=lambda s: -s.merit)}


def is_solved(search: Search) -> bool:
    return search.prediction is not None and search.prediction.is_solved and search.loss < np.inf


def _has_checked_derivatives(search: Search) -> bool:
    return search.prediction is not None and search.prediction.is_resolved


def begun(predictor: Predictor, searches: Sequence[Search]) -> list[Search]:
    """Solve the searches at their starts, and scale each prior of effects to the model."""
    return [
        dataclasses.replace(
            search, posterior=variances.rescaled(search.posterior, search.expansion)
        )
        if search.has_variances and not search.variance_steps and np.isfinite(search.loss)
        else search
        for search in solved(predictor, searches)
    ]


def minimised(starts: Sequence[Search], settings: Settings) -> list[Search]:
    """Run the searches to their ends. A group whose best fails the solver's check gets more steps."""
    searches = list(starts)
    methods = methods_for(searches[0].posterior.problem)
    pending = {search.group for search in searches}
    for method in methods:
        predictor = Predictor(searches[0].posterior.problem, method, settings.devices)
        indices = [at for at, search in enumerate(searches) if search.group in pending]
        running = begun(predictor, [searches[at] for at in indices])
        if method is not methods[0] and not running[0].has_variances:
            # Too few steps may have led a search astray.
            running = list(map(_better, running, solved(predictor, [starts[at] for at in indices])))
        if settings.steps and any(np.isfinite(search.loss) for search in running):
            running = _by_optax(predictor, running, settings)
            settings = settings._replace(steps=0)
        running = by_gauss_newton(predictor, running, settings)
        for at, search in zip(indices, running, strict=True):
            searches[at] = search
        # If only the derivatives fail their check, retry with more steps but no other solver.
        has_more_steps = any(
            m.solver == method.solver for m in methods[methods.index(method) + 1 :]
        )
        pending = {
            group
            for group, best in best_of_groups(running).items()
            if not is_solved(best) or (has_more_steps and not _has_checked_derivatives(best))
        }
        if not pending:
            break
    return searches
