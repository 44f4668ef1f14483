"""A solve of one point together with the check of its own error.

The check solves again with half the steps in every interval, however short, and compares.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int, PyTree

from jaxmal.core.derived import run_of
from jaxmal.core.editing import is_valid
from jaxmal.core.flows import Arrays
from jaxmal.core.model import Model
from jaxmal.core.outcomes import Run
from jaxmal.engine.integrate import Integrator, Progress
from jaxmal.engine.mesh import Index, Mesh
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Readout
from jaxmal.engine.system import System
from jaxmal.engine.tally import Sums, Tally, extremes
from jaxmal.errors import SolveError

OK, FAILED, INVALID = 0, 1, 2
STATUS_NAMES = ("ok", "failed", "invalid")
#: Why a solve gives no number, by its `fault`. A fault of 0 is none.
FAULTS = (
    "",
    "the model's values break its ranges or constraints",
    "a result is infinite or NaN, as after an extreme rate or a division by an empty stratum",
    "a step is too long for a rate, a short pulse or a trigger",
    "the result changes by more than solver.tolerance when the steps are halved",
    "a compartment falls below zero",
)
ABSOLUTE_TOLERANCE = 1e-12
#: A compartment may dip below zero by this share of the largest one.
_NEGATIVE_SHARE = 1e-8


class Resume(NamedTuple):
    """Cross only the intervals from `first` to before `last`, or to the end if that is None."""

    first: int | Index = 0
    last: int | Index | None = None
    #: The progress until `first`; for a checked solve, that of the answer and that of its check.
    earlier: PyTree = None


WHOLE = Resume()


def status_of(fault: Int[Array, ""]) -> Int[Array, ""]:
    return jnp.where(fault == 0, OK, jnp.where(fault == 1, INVALID, FAILED))


class Leg(NamedTuple):
    """The answer or its check: the values, and all else that they are judged by."""

    values: Arrays
    is_sound: Bool[Array, ""]
    #: Whether no compartment fell below zero.
    is_positive: Bool[Array, ""]
    #: Whether a delay is shorter than a step.
    has_short_delay: Bool[Array, ""]


class Solution(NamedTuple):
    values: Arrays
    #: The same from half the steps.
    coarse: Arrays
    fault: Int[Array, ""]
    progress: tuple[Progress, Progress]

    @property
    def status(self) -> Int[Array, ""]:
        return status_of(self.fault)

    @property
    def values_or_nan(self) -> Arrays:
        return {k: jnp.where(self.fault == 0, v, jnp.nan) for k, v in self.values.items()}


def integrator_of(
    model: Model, readout: Readout, method: Method, steps: int | Index | None = None
) -> Integrator:
    system = System(model, readout.counters(model), method.precision, method.stacks_routes)
    times = readout.saved_times(model)
    is_graded = bool(method.derivatives)
    mesh = Mesh(system, times, method.cells_per_unit, is_graded, method.cuts_pulses)
    if steps is None:
        steps = 2 * method.present_refinement
    tally = Tally.of(model, readout) if method.tallies else None
    return Integrator(system, mesh, method, steps, tally)


def saved_run(model: Model, mesh: Mesh, progress: Progress) -> Run:
    """Gather what was saved, in float64 whatever it was solved in."""
    saved = jax.tree.map(lambda rows: rows[:-1].astype(float), progress.saved)
    return run_of(model, mesh.saved_times, *saved)


def _read(
    model: Model, readout: Readout, integrator: Integrator, progress: Progress
) -> tuple[Arrays, Bool[Array, ""]]:
    """Read the values, and whether no compartment fell below zero."""
    if integrator.tally and isinstance(progress.saved, Sums):
        outcomes, least, most = progress.saved
        return integrator.tally.readout.gathered(model, outcomes), least >= -_NEGATIVE_SHARE * most
    run = saved_run(model, integrator.mesh, progress)
    least, most = extremes(run)
    return readout.read(run), least >= -_NEGATIVE_SHARE * most


def _finished(model: Model, readout: Readout, integrator: Integrator, progress: Progress) -> Leg:
    values, is_positive = _read(model, readout, integrator, progress)
    step = 1 / (integrator.method.cells_per_unit * integrator.steps)
    is_short = [(lag.delay > 0) & (lag.delay < step) for lag in integrator.system.lags.values()]
    return Leg(values, progress.state.is_sound, is_positive, jnp.array([False, *is_short]).any())


def _span(integrator: Integrator, resume: Resume) -> tuple[int | Index, int | Index]:
    """Find the interval to stop before, and how many to cross, with one more for each possible firing."""
    last = integrator.intervals
    if resume.last is not None:
        are_plain = isinstance(last, int) and isinstance(resume.last, int)
        last = min(resume.last, last) if are_plain else jnp.minimum(resume.last, last)
    return last, last - resume.first + integrator.firings


def _resumed(integrator: Integrator, step: int | Index, earlier: Progress) -> Progress:
    return jax.tree.map(lambda a, b: jnp.where(step > 0, a, b), earlier, integrator.start())


def zero_progress(model: Model, readout: Readout, method: Method) -> Progress:
    """Make a `Progress` of zeros, which gives the shapes of a real one."""
    shapes = jax.eval_shape(lambda model: integrator_of(model, readout, method).start(), model)
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def solve_once(
    model: Model, readout: Readout, method: Method, resume: Resume = WHOLE
) -> tuple[Arrays, Progress]:
    """Solve with no check. Return the values and the progress."""
    integrator = integrator_of(model, readout, method)
    last, intervals = _span(integrator, resume)
    step = resume.first * integrator.steps
    progress = _resumed(integrator, step, resume.earlier) if resume.earlier else integrator.start()
    progress = integrator.advance(progress, step, intervals * integrator.steps, last)
    return _read(model, readout, integrator, progress)[0], progress


def solve_leg(model: Model, readout: Readout, method: Method, steps: Index) -> Leg:
    """Solve the whole run in `steps` steps an interval: those of the answer, or of its check."""
    integrator = integrator_of(model, readout, method, steps)
    last, intervals = _span(integrator, WHOLE)
    # A loop of known length has the answer's turns, and for the check half of them do nothing.
    count = intervals * (2 * method.refinement if method.known_lengths else steps)
    return _finished(
        model, readout, integrator, integrator.advance(integrator.start(), 0, count, last)
    )


def solve_checked(
    model: Model, readout: Readout, method: Method, resume: Resume = WHOLE
) -> Solution:
    """Solve for the answer, and again at half the steps, and judge the one by the other."""
    refinement = method.present_refinement
    answering = integrator_of(model, readout, method)
    last, intervals = _span(answering, resume)
    count = intervals * refinement
    answer_progress = check_progress = answering.start()
    if resume.earlier:
        answer_progress, check_progress = (
            _resumed(answering, resume.first, x) for x in resume.earlier
        )

    def leg(
        queue: tuple[Progress, Progress], number: Index
    ) -> tuple[tuple[Progress, Progress], Leg]:
        present, waiting = queue
        integrator = answering.with_steps(jnp.where(number == 1, 1, 2) * refinement)
        step = resume.first * integrator.steps + number // 2 * count
        progress = integrator.advance(present, step, count, last)
        return (waiting, progress), _finished(model, readout, integrator, progress)

    # Three legs of equal length: half of the answer, the check, and the other half. As turns of
    # one loop they have the model compiled once, and taking turns needs no code to choose a state.
    queue = answer_progress, check_progress
    (check_progress, answer_progress), legs = jax.lax.scan(leg, queue, jnp.arange(3))
    check = jax.tree.map(lambda x: x[1], legs)
    answer = jax.tree.map(lambda x: x[2], legs)
    fault = fault_of(model, readout, method, answer, check)
    return Solution(answer.values, check.values, fault, (answer_progress, check_progress))


def fault_of(
    model: Model, readout: Readout, method: Method, answer: Leg, check: Leg
) -> Int[Array, ""]:
    """Give the number of the first of `FAULTS` that applies."""
    # A delay shorter than a step makes the error first-order.
    gain = jnp.where(check.has_short_delay, min(method.gain, 1), method.gain)
    values, coarse, scales = (
        ravel_pytree(arrays)[0]
        for arrays in (answer.values, check.values, readout.scales(answer.values))
    )
    allowed = method.tolerance * scales + ABSOLUTE_TOLERANCE
    conditions = (
        is_valid(model),
        jnp.isfinite(values).all(),
        answer.is_sound & check.is_sound,
        jnp.all(abs(values - coarse) <= gain * allowed),
        answer.is_positive,
    )
    fault = jnp.zeros((), int)
    for code, holds in reversed(list(enumerate(conditions, 1))):
        fault = jnp.where(holds, fault, code)
    return fault


def unsolved(tolerance: float, fault: int = 0) -> SolveError:
    reason = f": {FAULTS[fault]}" if fault else ""
    return SolveError(
        f"No method reached solver.tolerance = {tolerance:g}{reason}. Look "
        "for an extreme rate, or a jump that is not declared as a schedule or an event."
    )
