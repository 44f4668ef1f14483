"""How much is enough: the value of a parameter at which an outcome crosses a level."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Bool, Float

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
from jaxmal.batches.retries import Columns, Execution, Readings, Task, point_tasks, retrying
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

#: About how many solves a root takes after its probes.
_ITERATIONS = 6
#: The columns of a search's readings, as `flat_crossing` gives them.
_ROOT, _CROSSINGS, _MET_BELOW, _JUMPS, _FIRST_PROBE = range(5)


def target_level(model: Model, outcome: str, level: Any) -> Any:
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


def earliest_date(model: Model, date: Any) -> float:
    """Find how early `date` may move by default. One that follows a fit's data stays after them."""
    fitted = model._study.fitted
    if fitted and not is_traced(date) and fitted.until <= np.min(date) < horizon(model):
        return fitted.until
    return model.start


def search_interval(
    model: Model, address: Address, between: Any, name: str = "between"
) -> tuple[Any, Any]:
    """Check `between`; or give the parameter's range, with stand-ins for its unbounded ends."""
    allowed = address.parameter.range
    if between is not None:
        if not is_traced(between):
            between = (
                read_interval(name, between, model._clock)
                if isinstance(between, str)
                else as_numbers(dated(between, model._clock), name).tolist()
            )
            if np.shape(between) != (2,) or not between[0] < between[1]:
                raise InputError(
                    f"{name} is {between!r}. Give two numbers: a lower end, and a higher one."
                )
            address.parameter.check(address.path, between)
        return between[0], between[1]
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


def _probes(model: Model, address: Address, lower: Any, upper: Any) -> int:
    """Count the probes. For a time they are at most a month apart, since seasons move an outcome."""
    if not address.parameter.unit.startswith(model._clock.unit):
        return LEAST_PROBES
    run = horizon(model) - model.start
    years = (run if is_traced((lower, upper)) else min(upper - lower, run)) / model._clock.year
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
        # Without the level and the upper end, the last column is the lowest value searched.
        lowest = np.delete(columns, [-3, -1], axis=1)
        readout = Outcomes((question.outcome,))
        shared = shared_intervals(model, (*paths, question.path), lowest, readout, method)[-2]
        question = dataclasses.replace(question, shared=int(shared))
    search = Partial(flat_crossing, (question,))
    return point_tasks(
        search, paths, question.probes + _ITERATIONS, 1, model, method, width, columns, workers
    )


def _search_points(
    model: Model,
    where: Points,
    question: Question,
    limits: tuple[float, float, float],
    execution: Execution,
    progress: bool | None,
) -> Readings:
    """Search at each point. `limits` holds the level, and the ends of the search."""
    values = where.block(0, where.count)
    columns = np.concatenate([values, np.tile(limits, (where.count, 1))], axis=1)
    tasks = functools.partial(_searches, question, where.paths)
    methods = fallback_methods(model, REFINEMENT)
    with progress_bar(where.count, "thresholds", progress) as report:
        read, status = retrying(model, where.paths, columns, tasks, methods, execution, report)
    read[np.isin(status, (FAILED, INVALID))] = np.nan
    return read, status


def _implicit_slopes(
    model: Model,
    where: Points,
    question: Question,
    roots: Float[np.ndarray, " points"],
    has_slope: Bool[np.ndarray, " points"],
    by: tuple[str, ...],
    execution: Execution,
) -> Float[np.ndarray, "points by"]:
    """Differentiate thresholds by the implicit function theorem. The other points hold NaN."""
    slopes = np.full((where.count, len(by)), np.nan)
    rows = np.flatnonzero(has_slope)
    if by and rows.size:
        at_roots = np.concatenate([where.block(0, where.count), roots[:, None]], axis=1)[rows]
        paths = (*where.paths, question.path)
        wanted = (question.path, *by)
        partials = batch_gradients(model, paths, at_roots, question.outcome, wanted, execution)[0]
        slopes[rows] = -partials[:, 2:] / partials[:, 1:2] + 0.0
    return slopes


def threshold(
    model: Model,
    solve_for: str,
    outcome: str,
    level: Any = None,
    *,
    vary: Mapping[str, Any] | None = None,
    points: Any = None,
    gradient: str | Sequence[str] = (),
    between: Any = None,
    goal: str = "below",
    chunk_size: int | None = None,
    devices: Sequence[Any] | int | None = None,
    progress: bool | None = None,
) -> Any:
    """The value of `solve_for` at which `outcome` crosses `level`.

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
        goal: Whether the target is met ``"below"`` or ``"above"`` the level.
        chunk_size: As in `sweep`, like `devices` and `progress`.

    Returns:
        A dataset with ``threshold``, ``status``, ``d/PATH`` for each gradient, ``needs``
        (``at_least`` or ``at_most`` the threshold), ``crossings``, and the ``best_outcome`` that
        the search saw. Of several crossings, the lowest is given. If the outcome leaps over its
        level at any point, ``jumps`` says where; such a threshold has no derivatives. Under `jit`,
        `vmap` or `grad`, a dictionary of arrays with ``threshold``, ``crossings`` and a flag for
        each status.
    """
    model = prepare(model, may_be_traced=True)
    if goal not in ("below", "above"):
        raise InputError(f"goal is {goal!r}. Give 'below' or 'above'.")
    (address,) = continuous(model, solve_for)
    name = one_outcome(model, outcome)
    limits = target_level(model, name, level), *search_interval(model, address, between)
    plain = kernel_model(model)
    question = Question(
        address.path,
        name,
        1 if goal == "below" else -1,
        reach(plain, address.path),
        _probes(model, address, *limits[1:]),
    )
    if is_traced((model, limits)):
        if vary or points is not None or gradient:
            raise InputError("Under jit, vmap or grad, leave out vary, points and gradient.")
        return crossing(plain, question, jnp.array(limits, dtype=float))

    if vary and points is not None:
        raise InputError("Give either values to vary or a table of points, not both.")
    where = Points.of(model, vary, points)
    resolve_distinct(model, [*where.paths, address.path])
    by = tuple(dict.fromkeys(varied.path for varied in continuous(model, gradient)))
    for path in by:
        resolve_distinct(model, [path, address.path])
    caution(model, {**where.lowest, address.path: limits[1]}, last_read(model, [name]))

    execution = Execution(chunk_size, devices)
    read, status = _search_points(model, where, question, limits, execution, progress)
    jumps = read[:, _JUMPS] == 1
    has_slope = (status == FOUND) & ~jumps
    slopes = _implicit_slopes(model, where, question, read[:, _ROOT], has_slope, by, execution)
    warn_of_derivatives(model, by, slopes[status == FOUND])

    attributes: dict[str, Any] = {
        "solve_for": address.path,
        "outcome": name,
        "level": float(limits[0]),
        "goal": goal,
        "lower": float(limits[1]),
        "upper": float(limits[2]),
    }
    result = _labelled(where, read, status, dict(zip(by, slopes.T, strict=True)), address)
    probes = read[:, _FIRST_PROBE:]
    best = (np.fmin if goal == "below" else np.fmax).reduce(probes, axis=1)
    result["best_outcome"] = where.variable(best, **outcome_attributes(model, name))
    if jumps.any():
        result["jumps"] = where.variable(jumps)
    if not where.paths:
        attributes["probes"] = probes[0]
    is_open = (
        between is None
        and not address.parameter.is_date
        and math.isinf(address.parameter.range.upper)
    )
    _warn_of_the_interval(status, probes, best, address.path, limits[2] if is_open else None)
    return result.assign_attrs(
        provenance(model, "threshold", meaning=outcome_meaning(model, name), **attributes)
    )


def _warn_of_the_interval(
    status: np.ndarray, probes: np.ndarray, best: np.ndarray, path: str, open_end: float | None
) -> None:
    if np.allclose(probes, probes[:, :1], rtol=1e-12, atol=0):
        message = f"The outcome does not change with {path}, so it has no threshold."
    elif open_end is not None and ((status == UNREACHABLE) & (probes[:, -1] == best)).any():
        message = (
            f"'unreachable' holds only up to {path} = {open_end:g}, where the search stopped with "
            "the outcome still improving. Search further with --between, or between=."
        )
    else:
        return
    warn(message, stacklevel=3)


def _labelled(
    where: Points, read: np.ndarray, status: np.ndarray, slopes: dict[str, Any], address: Address
) -> xr.Dataset:
    failed = np.isin(status, (FAILED, INVALID))
    warn_of_failures(int(failed.sum()), where.count)
    crossings = np.where(failed, 0, read[:, _CROSSINGS]).astype(int)
    if several := int((crossings > 1).sum()):
        warn(
            f"At {several:,} of {where.count:,} points the outcome crosses its level more than once, "
            "and the lowest crossing is given. Narrow 'between' to find another.",
            stacklevel=3,
        )
    side = np.where(status == FOUND, 1 + (read[:, _MET_BELOW] == 1), 0)
    variables = {
        "threshold": where.variable(
            np.where(failed, np.nan, read[:, _ROOT]), units=address.parameter.unit
        ),
        "status": where.variable(status_names(status, STATUS_NAMES)),
        **{f"d/{path}": where.variable(slope) for path, slope in slopes.items()},
        "needs": where.variable(status_names(side, ("", "at_least", "at_most"))),
        "crossings": where.variable(crossings),
    }
    return xr.Dataset(variables, where.coordinates(), {"failed": int(failed.sum())})


def elimination_score(
    model: Model, outcome: str, level: Any = None, width: float = 0.1
) -> Float[Array, "*patches"]:
    """A smooth stand-in for "the outcome is below its level", for use in losses.

    It is ``1 / (1 + (outcome / level) ** (1 / width))``: 0.5 at the level, and 0.27 or 0.73 where
    the outcome's logarithm is `width` above or below. It composes with `jit`, `vmap` and `grad`.
    """
    return jax.nn.sigmoid(
        log_margin(evaluate(model, outcome), target_level(model, outcome, level), width)
    )


def log_margin(value: Array, level: Any, width: float) -> Array:
    """The log-odds of `elimination_score`."""
    if not is_traced((level, width)) and not (np.all(level > 0) and width > 0):
        raise InputError(
            f"The score's level is {level} and its width {width}. Both have to be above 0."
        )
    return (jnp.log(level) - jnp.log(jnp.maximum(value, 1e-100))) / width
