"""Draws from a posterior, checked against it.

Laplace's approximation is tested by importance sampling. If it fails, it is curved along the
posterior's ridges and tested again. If that fails, the draws are moved by sequential Monte Carlo.
If that cannot finish within a budget of work, the draws carry a doubt wherever they go.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmal.engine.check import FAILED
from jaxmal.inference import smc
from jaxmal.inference.curvature import information_at
from jaxmal.inference.importance import LARGEST_SHAPE, effective_share, pareto_smoothed, resampled
from jaxmal.inference.linear_algebra import inverse
from jaxmal.inference.predictor import Predictor
from jaxmal.inference.prior import CUT_OFF
from jaxmal.inference.problem import Positions, Posterior
from jaxmal.inference.ridges import Coordinates, Standard
from jaxmal.inference.search import Report, Search, Settings, by_gauss_newton

#: In `Predictor.work`. It never depends on a clock, so results can be repeated.
_BUDGET = 1.5e9
#: What a solve costs beside its steps: the call, and the likelihood of each row.
_WORK_A_CALL = 1000
_WORK_A_ROW = 10
#: How many draws are weighed.
_USUAL_COUNT = 1024
_LEAST_COUNT = 256
#: An importance sample passes if it is worth this share of its draws.
_ENOUGH = 0.6
#: Below this share, a better one is looked for while that is cheap.
_NEAR_PERFECT = 0.85
#: Below this share, draws along the ridges are worth more for their solves, of which each takes four or so.
_POOR = 0.1
#: The share of the draws that may lie past a cut-off without a doubt.
_FEW_CUT_OFF = 0.025
#: The share that may fail to be solved.
_FEW_UNSOLVED = 0.1


class Draws(NamedTuple):
    """Draws from a posterior, equally weighted and in random order."""

    points: Positions
    expected: Float[np.ndarray, "points rows"]
    #: How they were made.
    method: str
    #: Why they cannot be trusted, if that is so.
    doubts: tuple[str, ...] = ()
    pareto_k: float = math.nan
    #: For draws from chains, the position of each in those.
    order: Int[np.ndarray, " points"] | None = None


class _BudgetedSolver:
    """A solver of points for one posterior, which counts the solves that are left."""

    def __init__(
        self, predictor: Predictor, posterior: Posterior, solves: float, report: Report
    ) -> None:
        self._predictor = predictor
        self._posterior = posterior
        self._report = report
        self.solves_left = solves
        #: In the latest batch of particles.
        self.unsolved_share = 0.0

    def read(self, points: Positions) -> np.ndarray:
        self.solves_left -= len(points)
        return self._predictor.readings(points)

    def particles(self, coordinates: Coordinates, standard: Standard) -> smc.Particles:
        points = coordinates.points(standard, self.read)
        readings, status = self._predictor.checked_readings(points)
        self.solves_left -= len(points)
        self.unsolved_share = float((status == FAILED).mean())
        self._report(1)
        expected = self._posterior.expected(points, readings)
        return smc.Particles(standard, points, expected, -self._posterior.loss(points, readings))


def work_of_a_point(predictor: Predictor) -> float:
    return predictor.work + _WORK_A_CALL + _WORK_A_ROW * len(predictor.problem.cells)


def usual_count(predictor: Predictor) -> int:
    """Choose how many draws to make: fewer for a model whose draws alone would use up the budget."""
    affordable = 2 ** math.floor(math.log2(_BUDGET / work_of_a_point(predictor)))
    return max(min(_USUAL_COUNT, affordable), _LEAST_COUNT)


def posterior_mode(predictor: Predictor, estimate: Search) -> Search:
    """Find the mode of the density on the unconstrained scale. Unlike an estimate, it is never at an edge."""
    prior = estimate.posterior.prior.for_draws(estimate.point)
    posterior = dataclasses.replace(estimate.posterior, prior=prior)
    start = dataclasses.replace(estimate, posterior=posterior, fits_variances=False)
    return by_gauss_newton(predictor, [start], Settings(rounds=30, gain=1e-3))[0]


def cut_off_doubts(posterior: Posterior, points: Positions) -> tuple[str, ...]:
    """Word a warning if more than a few draws lie past the cut-off of an improper prior."""
    is_cut_off = (posterior.prior.past_cut_offs(points) != 0).mean(0) > _FEW_CUT_OFF
    if not is_cut_off.any():
        return ()
    names = ", ".join(np.array(posterior.problem.unknowns.names)[is_cut_off])
    return (
        f"The data set no limit on {names}, so the draws depend on a cut-off, at about {CUT_OFF:g} "
        "times the estimate or the start. Fix it, or give a prior.",
    )


def _first_sample(
    solver: _BudgetedSolver, straight: Coordinates, count: int, random: np.random.Generator
) -> tuple[Coordinates, smc.Particles]:
    """Draw `count` particles, along the ridges if that does clearly better than straight axes."""
    standard = smc.reference_draws(count, straight.size, random)
    particles = solver.particles(straight, standard)
    share = effective_share(particles.log_weights)
    curved = straight.following_ridges()
    is_worth_curving = share < (_NEAR_PERFECT if solver.solves_left > 20 * count else _ENOUGH)
    if not is_worth_curving or solver.solves_left <= 0 or len(curved.levels) == 1:
        return straight, particles
    on_ridges = solver.particles(curved, standard)
    # Following the ridges takes several solves a point, so for SMC it has to be clearly better.
    temperatures = [smc.next_temperature(sample.log_weights) for sample in (particles, on_ridges)]
    if (
        effective_share(on_ridges.log_weights) > max(share, _ENOUGH)
        or temperatures[1] > 1.5 * temperatures[0]
    ):
        return curved, on_ridges
    return straight, particles


def _passes(particles: smc.Particles, worth: float) -> bool:
    """Tell whether an importance sample is worth so many draws, with weights not too heavy-tailed."""
    log_weights = particles.log_weights
    is_enough = effective_share(log_weights) * len(log_weights) >= worth
    return is_enough and pareto_smoothed(log_weights).shape <= LARGEST_SHAPE


def _growing_sample(
    solver: _BudgetedSolver,
    straight: Coordinates,
    count: int,
    worth: float,
    random: np.random.Generator,
) -> tuple[Coordinates, smc.Particles]:
    """Draw `count` particles, and then more until they are `worth` so many or the solves run out."""

    def drawn(coordinates: Coordinates, size: int) -> smc.Particles:
        return solver.particles(coordinates, smc.reference_draws(size, straight.size, random))

    coordinates = straight
    particles = drawn(straight, count)
    curved = straight.following_ridges()
    if effective_share(particles.log_weights) < _POOR and len(curved.levels) > 1:
        coordinates = curved
        particles = drawn(curved, count // 2)
    while solver.solves_left > 0 and not _passes(particles, worth):
        particles = particles.joined(drawn(coordinates, count // 2))
    return coordinates, particles


def _drawn(
    solver: _BudgetedSolver,
    straight: Coordinates,
    count: int,
    worth: float | None,
    random: np.random.Generator,
) -> Draws:
    """Draw by importance sampling; and if that fails its check, correct the draws by SMC."""
    if worth is None:
        coordinates, particles = _first_sample(solver, straight, count, random)
    else:
        coordinates, particles = _growing_sample(solver, straight, count, worth, random)
    log_weights, shape = pareto_smoothed(particles.log_weights)
    if _passes(particles, worth or _ENOUGH * count):
        chosen = particles.take(resampled(log_weights, random, count))
        method = (
            "importance sampling" if coordinates is straight else "importance sampling along ridges"
        )
        return Draws(chosen.points, chosen.expected, method, pareto_k=shape)
    evaluate = functools.partial(solver.particles, coordinates)
    particles, is_complete = smc.tempered(
        particles, evaluate, lambda: solver.solves_left > 0, random
    )
    if is_complete:
        return Draws(particles.points, particles.expected, "sequential Monte Carlo", pareto_k=shape)
    is_usable = np.isfinite(particles.log_density)
    particles = particles.take(np.resize(np.flatnonzero(is_usable | ~is_usable.any()), count))
    doubt = (
        "The draws of this fit fail their check against the posterior, and could not be corrected. "
        "Its intervals, bands and probabilities may be too wide or too narrow. Give priors, free "
        "fewer parameters, or sample the posterior with --sample, or fit.sample()."
    )
    return Draws(particles.points, particles.expected, "an approximation", (doubt,), shape)


def checked_draws(
    predictor: Predictor,
    mode: Search,
    count: int,
    seed: int,
    report: Report = lambda _: None,
    *,
    most_solves: int | None = None,
    worth: float | None = None,
) -> Draws:
    """Make at least `count` draws about a `posterior_mode`.

    `most_solves` replaces the usual budget. With `worth`, that is spent on enlarging the importance
    sample until it is worth so many draws, which in many dimensions is far cheaper than SMC.
    """
    problem = predictor.problem
    random = np.random.default_rng(seed)
    count = 2 ** math.ceil(math.log2(max(count, _LEAST_COUNT)))
    usual_solves = _BUDGET * max(count / _USUAL_COUNT, 1) / work_of_a_point(predictor)
    solver = _BudgetedSolver(predictor, mode.posterior, most_solves or usual_solves, report)
    # Many effects are drawn given their variances, which are then drawn by themselves.
    is_apart = problem.is_variance & bool(len(problem.effects))
    draws = _drawn(solver, Coordinates.straight(mode, ~is_apart), count, worth, random)
    if is_apart.any():
        covariance = inverse(information_at(mode)[np.ix_(is_apart, is_apart)])
        draws.points[:, is_apart] = random.multivariate_normal(
            mode.point[is_apart], covariance, count
        )
    doubts = draws.doubts + cut_off_doubts(mode.posterior, draws.points)
    if solver.unsolved_share > _FEW_UNSOLVED:
        doubts += (
            f"The model cannot be solved at {solver.unsolved_share:.0%} of the points near this fit, "
            "so its draws leave those out. Give priors that keep the rates moderate.",
        )
    return draws._replace(doubts=doubts)
