"""How much is enough: the value of a parameter at which an outcome crosses a level."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Bool, Float, Int

from jaxmal.analysis.arguments import Devices, Grid, Interval, PointTable, Scalar
from jaxmal.analysis.cautions import caution
from jaxmal.analysis.crossing import (
    FOUND,
    REFINEMENT,
    STATUS_NAMES,
    UNREACHABLE,
    Question,
    crossing,
    flat_crossing,
)
from jaxmal.analysis.labels import outcome_attributes, provenance, warn_of_failures
from jaxmal.analysis.root_finder import LEAST_PROBES
from jaxmal.batches.gradients import batch_gradients, warn_of_derivatives
from jaxmal.batches.names import status_names
from jaxmal.batches.points import Points
from jaxmal.batches.retries import Columns, Execution, PointTasks, Task, retrying
from jaxmal.batches.sharing import shared_intervals
from jaxmal.batches.workers import Workers
from jaxmal.core.derived import declared_outcome, horizon, last_read, one_outcome, outcome_meaning
from jaxmal.core.editing import kernel_model
from jaxmal.core.model import Model
from jaxmal.core.paths import Address, numbers_of, resolve_distinct
from jaxmal.core.values import as_numbers, is_traced, listed
from jaxmal.dates import dated, read_interval
from jaxmal.engine.backends.kernel import Partial
from jaxmal.engine.check import FAILED, INVALID
from jaxmal.engine.entry import prepare
from jaxmal.engine.methods import Method, fallback_methods
from jaxmal.engine.readouts import Outcomes
from jaxmal.engine.solve import evaluate
from jaxmal.errors import InputError, warn
from jaxmal.progress import progress_bar
from jaxmal.tracing.reach import reach


@dataclasses.dataclass(frozen=True)
class _Crossings:
    """What the search found at each point."""

    status: Int[np.ndarray, " points"]
    roots: Float[np.ndarray, " points"]
    #: How many times the outcome crosses its level.
    counts: Float[np.ndarray, " points"]
    #: Whether the goal is met below the root, and not above it.
    is_met_below: Bool[np.ndarray, " points"]
    #: Whether the outcome leaps over its level at the root.
    jumps: Bool[np.ndarray, " points"]
    #: The outcome at evenly spaced values, from the lower end of the search to the upper.
    probes: Float[np.ndarray, "points probes"]

    @classmethod
    def unpacked(cls, rows: np.ndarray, status: np.ndarray) -> "_Crossings":
        """Name the columns that `flat_crossing` packs."""
        roots, counts, met_below, jumps = rows[:, :4].T
        return cls(status, roots, counts, met_below == 1, jumps == 1, rows[:, 4:])

    def best_outcome(self, goal: str) -> Float[np.ndarray, " points"]:
        """Give the outcome at the probe that went furthest towards the goal."""
        return (np.fmin if goal == "below" else np.fmax).reduce(self.probes, axis=1)


def target_level(model: Model, outcome: str, level: Scalar | None) -> Scalar:
    """Give `level`, or else the outcome's own level of elimination."""
    level = declared_outcome(model, outcome).elimination if level is None else level
    if level is None:
        raise InputError(
            f"'{outcome}' ({outcome_meaning(model, outcome)}) has no level of elimination. "
            "Give --level, or level=."
        )
    if not is_traced(level) and (np.ndim(level) or not np.isfinite(as_numbers(level, "level"))):
        raise InputError(f"level is {level}. Give one finite number.")
    return level


def continuous(model: Model, paths: str | Sequence[str]) -> list[Address]:
    """Resolve paths that a derivative or a root is wanted for."""
    addresses = [resolve_distinct(model, [p])[0] for p in listed(paths)]
    for address in addresses:
        if address.parameter.whole:
            raise InputError(
                f"{address.path} is a whole number, so it has no slope. Sweep it instead."
            )
    return addresses


def earliest_date(model: Model, date: Scalar | np.ndarray) -> float:
    """Give the default lower bound of `date`: the end of a fit's data if it follows them, or the start."""
    fitted = model._study.fitted
    if fitted and not is_traced(date) and fitted.until <= np.min(date) < horizon(model):
        return fitted.until
    return model.start


def _checked_interval(
    model: Model, address: Address, between: Interval, name: str
) -> Sequence[float]:
    """Read the two ends that a user gave, and check that they are in order and in range."""
    if isinstance(between, str):
        ends = read_interval(name, between, model._clock)
    else:
        ends = np.asarray(as_numbers(dated(between, model._clock), name)).tolist()
    if np.shape(ends) != (2,) or not ends[0] < ends[1]:
        raise InputError(f"{name} is {ends!r}. Give two numbers: a lower end, and a higher one.")
    address.parameter.check(address.path, np.array(ends))
    return ends


def search_interval(
    model: Model, address: Address, between: Interval | None, name: str = "between"
) -> tuple[Any, Any]:
    """Check `between`; or give the parameter's range, with stand-ins for its unbounded ends.

    The ends are floats, unless the model or `between` is traced. Messages call `between` by `name`.
    """
    if between is not None:
        ends = between if is_traced(between) else _checked_interval(model, address, between, name)
        return ends[0], ends[1]
    allowed = address.parameter.range
    if address.parameter.is_date:
        first = earliest_date(model, model.get(address.path))
        return max(first, allowed.inner()[0]), min(horizon(model), allowed.inner()[1])
    if math.isfinite(allowed.upper - allowed.lower):
        return allowed.inner()
    value = jax.lax.stop_gradient(numbers_of(model.get(address.path)))
    size = abs(value).max() if is_traced(value) else float(np.abs(value).max())
    # Arithmetic, and not a branch, since it may be traced.
    size = size + (size == 0)
    lower = (
        allowed.lower + size / 10 * allowed.open_lower
        if math.isfinite(allowed.lower)
        else -4 * size
    )
    return lower, allowed.inner()[1] if math.isfinite(allowed.upper) else 4 * size


def _probe_count(model: Model, address: Address, lower: Scalar, upper: Scalar) -> int:
    """Count the probes. For a time they are at most a month apart, since seasons move an outcome."""
    if not address.parameter.unit.startswith(model._clock.unit):
        return LEAST_PROBES
    run = horizon(model) - model.start
    span = run if is_traced((lower, upper)) else min(float(upper - lower), run)
    years = span / model._clock.year
    # Powers of two, since each count compiles anew.
    return max(2 ** math.ceil(math.log2(max(12 * years, 1))) + 1, LEAST_PROBES)


def _searches(
    question: Question,
    paths: tuple[str, ...],
    model: Model,
    method: Method,
    width: int,
    columns: Columns,
    workers: Workers,
) -> Iterator[Task]:
    """Make the tasks. `columns` hold the values of `paths`, the level, and the ends of the search."""
    if method.known_lengths and question.has_history:
        # Drop the level and the upper end, leaving the values of `paths` and the lower end.
        lowest = np.delete(columns, [-3, -1], axis=1)
        readout = Outcomes((question.outcome,))
        shared = shared_intervals(model, (*paths, question.path), lowest, readout, method)[-2]
        question = dataclasses.replace(question, shared=int(shared))
    search = Partial(flat_crossing, (question,))
    tasks = PointTasks(search, paths, solves=question.solves, repeats=1)
    return tasks(model, method, width, columns, workers)


def _search_points(
    model: Model,
    where: Points,
    question: Question,
    limits: tuple[Scalar, Scalar, Scalar],
    execution: Execution,
    progress: bool | None,
) -> _Crossings:
    """Search at each point. `limits` holds the level, and the ends of the search."""
    values = where.block(0, where.count)
    columns = np.concatenate([values, np.tile(np.array(limits), (where.count, 1))], axis=1)
    tasks = functools.partial(_searches, question, where.paths)
    methods = fallback_methods(model, REFINEMENT)
    with progress_bar(where.count, "thresholds", progress) as report:
        read, status = retrying(model, where.paths, columns, tasks, methods, execution, report)
    read[np.isin(status, (FAILED, INVALID))] = np.nan
    return _Crossings.unpacked(read, status)


def _implicit_slopes(
    model: Model,
    where: Points,
    question: Question,
    crossings: _Crossings,
    by: tuple[str, ...],
    execution: Execution,
) -> Float[np.ndarray, "points by"]:
    """Differentiate thresholds by the implicit function theorem. One not found, or at a jump, gets NaN."""
    slopes = np.full((where.count, len(by)), np.nan)
    rows = np.flatnonzero((crossings.status == FOUND) & ~crossings.jumps)
    if by and rows.size:
        at_roots = np.column_stack([where.block(0, where.count), crossings.roots])[rows]
        paths = (*where.paths, question.path)
        wanted = (question.path, *by)
        partials = batch_gradients(model, paths, at_roots, question.outcome, wanted, execution)[0]
        # The columns are the outcome, its derivative by the root, and those by each of `by`.
        slopes[rows] = -partials[:, 2:] / partials[:, 1:2] + 0.0
    return slopes


def threshold(
    model: Model,
    solve_for: str,
    outcome: str,
    level: Scalar | None = None,
    *,
    vary: Grid | None = None,
    points: PointTable | None = None,
    gradient: str | Sequence[str] = (),
    between: Interval | None = None,
    goal: str = "below",
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Any:
    """Find the value of `solve_for` at which `outcome` crosses `level`.

    The search probes the interval at even spacing, and then closes in on the lowest crossing.

    Args:
        model: The model.
        solve_for: The path of the parameter to find.
        outcome: One outcome, such as ``"incidence.patch2"``.
        level: By default the outcome's level of elimination.
        vary: A grid to find a threshold on, as in `sweep`.
        points: Or a table of points.
        gradient: Paths to differentiate the threshold by.
        between: The interval to search. By default the parameter's range; an unbounded one ends
            at four times the present value, and a date spans the run, or what follows a fit's data.
            An unbounded one that must be above 0 starts at a tenth of the present value.
        goal: Whether the target is met ``"below"`` or ``"above"`` the level.
        chunk_size, devices, progress: As in `sweep`.

    Returns:
        A dataset with ``threshold``, ``status``, ``d/PATH`` for each gradient, ``needs``
        (``at_least`` or ``at_most`` the threshold), ``crossings``, and the ``best_outcome`` that
        the search saw. Of several crossings, the lowest is given. If the outcome leaps over its
        level at any point, ``jumps`` says where; such a threshold has no derivatives. Under `jit`,
        `vmap` or `grad`, a dictionary of arrays with ``threshold``, ``crossings`` and a flag for
        each status. The statuses are ``found``, ``already_met``, ``unreachable``, ``failed`` and
        ``invalid``.

    Example:
        >>> import jaxmal as jm
        >>> model = jm.load("assembly")
        >>> needed = jm.threshold(model, "mda.coverage", "incidence.patch2")
        >>> print(needed["status"].item(), needed["needs"].item(), f"{needed['threshold'].item():.2f}")
        found at_least 0.81
    """
    model = prepare(model, may_be_traced=True)
    if goal not in ("below", "above"):
        raise InputError(f"goal is {goal!r}. Give 'below' or 'above'.")
    (address,) = continuous(model, solve_for)
    name = one_outcome(model, outcome)
    level = target_level(model, name, level)
    lower, upper = search_interval(model, address, between)
    limits = level, lower, upper
    plain = kernel_model(model)
    question = Question(
        path=address.path,
        outcome=name,
        sign=1 if goal == "below" else -1,
        reach=reach(plain, address.path),
        probes=_probe_count(model, address, lower, upper),
    )
    if is_traced((model, limits)):
        if vary or points is not None or gradient:
            raise InputError("Under jit, vmap or grad, leave out vary, points and gradient.")
        return crossing(plain, question, jnp.array(limits, dtype=float))

    where, by = _points_and_gradient_paths(model, address.path, vary, points, gradient)
    caution(model, {**where.lowest, address.path: lower}, last_read(model, [name]))
    execution = Execution(chunk_size, devices)
    crossings = _search_points(model, where, question, limits, execution, progress)
    slopes = _implicit_slopes(model, where, question, crossings, by, execution)
    warn_of_derivatives(model, by, slopes[crossings.status == FOUND])

    result = _labelled(where, crossings, dict(zip(by, slopes.T, strict=True)), address)
    best = crossings.best_outcome(goal)
    result["best_outcome"] = where.variable(best, **outcome_attributes(model, name))
    if crossings.jumps.any():
        result["jumps"] = where.variable(crossings.jumps)
    open_end = upper if between is None and _has_no_upper_end(address) else None
    _warn_of_the_interval(crossings, best, address.path, open_end)
    result = result.assign_attrs(
        provenance(model, "threshold", meaning=outcome_meaning(model, name)),
        solve_for=address.path,
        outcome=name,
        level=float(level),
        goal=goal,
        lower=float(lower),
        upper=float(upper),
    )
    return result if where.paths else result.assign_attrs(probes=crossings.probes[0])


def _points_and_gradient_paths(
    model: Model,
    solve_for: str,
    vary: Grid | None,
    points: PointTable | None,
    gradient: str | Sequence[str],
) -> tuple[Points, tuple[str, ...]]:
    """Read where to search and what to differentiate by. Neither may overlap `solve_for`."""
    if vary and points is not None:
        raise InputError("Give either values to vary or a table of points, not both.")
    where = Points.of(model, vary, points)
    resolve_distinct(model, [*where.paths, solve_for])
    by = tuple(dict.fromkeys(varied.path for varied in continuous(model, gradient)))
    for path in by:
        resolve_distinct(model, [path, solve_for])
    return where, by


def _has_no_upper_end(address: Address) -> bool:
    return not address.parameter.is_date and math.isinf(address.parameter.range.upper)


def _warn_of_the_interval(
    crossings: _Crossings, best: np.ndarray, path: str, open_end: float | None
) -> None:
    """Warn if the outcome is flat, or was still improving at `open_end`, where the search stopped."""
    probes = crossings.probes
    is_still_improving = (crossings.status == UNREACHABLE) & (probes[:, -1] == best)
    if np.allclose(probes, probes[:, :1], rtol=1e-12, atol=0):
        message = f"The outcome does not change with {path}, so it has no threshold."
    elif open_end is not None and is_still_improving.any():
        message = (
            f"'unreachable' holds only up to {path} = {open_end:g}, where the search stopped with "
            "the outcome still improving. Search further with --between, or between=."
        )
    else:
        return
    warn(message, stacklevel=3)


def _labelled(
    where: Points, crossings: _Crossings, slopes: dict[str, np.ndarray], address: Address
) -> xr.Dataset:
    """Build the dataset of thresholds, and warn of points that failed or have several crossings."""
    status = crossings.status
    failed = np.isin(status, (FAILED, INVALID))
    warn_of_failures(int(failed.sum()), where.count)
    counts = np.where(failed, 0, crossings.counts).astype(int)
    if several := int((counts > 1).sum()):
        warn(
            f"At {several:,} of {where.count:,} points the outcome crosses its level more than once, "
            "and the lowest crossing is given. Narrow 'between' to find another.",
            stacklevel=3,
        )
    side = np.where(status == FOUND, 1 + crossings.is_met_below, 0)
    variables = {
        "threshold": where.variable(
            np.where(failed, np.nan, crossings.roots), units=address.parameter.unit
        ),
        "status": where.variable(status_names(status, STATUS_NAMES)),
        **{f"d/{path}": where.variable(slope) for path, slope in slopes.items()},
        "needs": where.variable(status_names(side, ("", "at_least", "at_most"))),
        "crossings": where.variable(counts),
    }
    return xr.Dataset(variables, where.coordinates(), {"failed": int(failed.sum())})


def elimination_score(
    model: Model, outcome: str, level: Scalar | None = None, width: float = 0.1
) -> Float[Array, "*patches"]:
    """Score how far an outcome is below its level, smoothly from 0 to 1, for use in losses.

    It is ``1 / (1 + (outcome / level) ** (1 / width))``: 0.5 at the level, and 0.27 or 0.73 where
    the outcome's logarithm is `width` above or below. It composes with `jit`, `vmap` and `grad`.

    Args:
        model: The model.
        outcome: An outcome in one patch, such as ``"incidence.patch2"``, or in all, as ``"incidence"``.
        level: A number above 0; by default the outcome's level of elimination.
        width: How gradually the score falls as the outcome's logarithm rises.

    Returns:
        The score, or one for each patch. It is near 1 where the outcome is far below its level.

    Example:
        >>> import jaxmal as jm
        >>> model = jm.load("assembly")
        >>> incidence = float(jm.evaluate(model, "incidence.patch2"))
        >>> score = jm.elimination_score(model, "incidence.patch2", level=1.1 * incidence)
        >>> print(f"{score:.2f}")
        0.72
    """
    return jax.nn.sigmoid(
        log_margin(evaluate(model, outcome), target_level(model, outcome, level), width)
    )


def log_margin(value: Array, level: Scalar, width: float) -> Array:
    """Compute the log-odds of `elimination_score`."""
    if not is_traced((level, width)) and not (np.all(level > 0) and width > 0):
        raise InputError(
            f"The score's level is {level} and its width {width}. Both have to be above 0."
        )
    return (jnp.log(level) - jnp.log(jnp.maximum(value, 1e-100))) / width
