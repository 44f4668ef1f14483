"""What matters over whole ranges: Sobol indices and derivative-based measures."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import stats

from jaxmal.analysis.arguments import Devices
from jaxmal.analysis.cautions import caution
from jaxmal.analysis.labels import provenance
from jaxmal.analysis.threshold import continuous, search_interval
from jaxmal.batches.gradients import batch_gradients, warn_of_derivatives
from jaxmal.batches.retries import Execution, Readings
from jaxmal.batches.sweeping import solve_batch
from jaxmal.core.derived import last_read, one_outcome, outcome_meaning, state_size
from jaxmal.core.model import Model
from jaxmal.core.paths import resolve_distinct
from jaxmal.engine.check import INVALID, OK
from jaxmal.engine.entry import prepare
from jaxmal.engine.readouts import Outcomes
from jaxmal.errors import InputError, SolveError, check_samples
from jaxmal.progress import progress_bar

_RESAMPLES = 400
_MOST_GRADIENTS = 1024
#: Numbers in the state times steps, over all solves: about a day on two cores.
_MOST_WORK = 1e13


def _all_solved(readings: Readings) -> Float[np.ndarray, "points readings"]:
    # Dropping points would bias the indices without a trace.
    values, status = readings
    if (status == INVALID).any():
        raise InputError(
            "Some values in these ranges break a constraint of the model. Narrow them."
        )
    if failed := int((status != OK).sum()):
        raise SolveError(
            f"{failed:,} of {len(status):,} points could not be solved. Narrow the ranges."
        )
    return values


def _indices(outcomes: Float[np.ndarray, "designs samples"]) -> Float[np.ndarray, "2 paths"]:
    """Estimate the first and total Sobol indices from the outcomes of a Saltelli design."""
    # SciPy centres its inputs in place, so it gets a copy.
    rows = outcomes.copy()
    # It also fails on a single parameter, so the last is given twice.
    evaluations = {
        "f_A": rows[:1],
        "f_B": rows[1:2],
        "f_AB": np.append(rows[2:], rows[-1:], 0)[:, None],
    }
    result = stats.sobol_indices(func=evaluations, n=rows.shape[1])
    return np.array([result.first_order, result.total_order])[:, :-1]


def _indices_with_intervals(
    outcomes: Float[np.ndarray, "designs samples"], random: np.random.Generator
) -> dict[str, Float[np.ndarray, " paths"]]:
    """Estimate the first and total indices, with 95% bootstrap intervals."""
    samples = outcomes.shape[1]
    resampled = [
        _indices(outcomes[:, random.integers(samples, size=samples)]) for _ in range(_RESAMPLES)
    ]
    low, high = np.quantile(resampled, [0.025, 0.975], axis=0)
    estimates = _indices(outcomes)
    columns = {}
    for row, order in enumerate(("first", "total")):
        columns[order] = estimates[row]
        columns[f"{order}_lower"] = low[row]
        columns[f"{order}_upper"] = high[row]
    return columns


def _saltelli_design(
    lower: Float[np.ndarray, " paths"],
    upper: Float[np.ndarray, " paths"],
    samples: int,
    random: np.random.Generator,
) -> Float[np.ndarray, "points paths"]:
    """Stack two Sobol samples, A and B, and then for each path A with that column from B."""
    count = len(lower)
    unit = stats.qmc.Sobol(2 * count, rng=random).random(samples)
    a, b = (lower + (upper - lower) * half for half in np.split(unit, 2, axis=1))
    mixed = (np.where(from_b, b, a) for from_b in np.eye(count, dtype=bool))
    return np.concatenate([a, b, *mixed])


def _check_work(model: Model, outcome: str, samples: int, parameters: int) -> None:
    """Refuse a design that would take more than about a day to solve."""
    duration = last_read(model, [outcome]) - model.start
    steps = model.solver_steps_per_year * duration / model._clock.year
    solves = samples * (parameters + 2)
    if solves * steps * state_size(model) > _MOST_WORK:
        raise InputError(
            f"samples is {samples:,}, which takes {solves:,} solves: too many for this model. Give fewer."
        )


def global_sensitivity(
    model: Model,
    outcome: str,
    ranges: Mapping[str, tuple[float, float]],
    *,
    samples: int = 1024,
    seed: int = 0,
    devices: Devices = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Divide an outcome's variance among parameters that are uniform over `ranges`.

    It takes ``samples * (len(ranges) + 2)`` solves, and gradients at up to 1,024 points.

    Args:
        model: The model, which gives every value that has no range.
        outcome: One outcome, such as ``"incidence.patch2"``.
        ranges: By path, a lower and an upper end.
        samples: The size of each Sobol sample, which is a power of two.
        seed: For the samples and the bootstrap.
        devices, progress: As in `sweep`.

    Returns:
        By parameter: the Sobol indices ``first`` and ``total`` with 95% bootstrap intervals;
        the ``mean_absolute_derivative``; and ``derivative_bound``, the upper bound on the total
        index that the mean squared derivative gives.

    Example:
        >>> import jaxmal as jm
        >>> model = jm.load("assembly")
        >>> ranges = {"biting_rate": (12, 20), "connectedness": (0, 1)}
        >>> indices = jm.global_sensitivity(model, "incidence.patch2", ranges, samples=64)
        >>> indices["total"].idxmax().item()
        'biting_rate'
    """
    model = prepare(model)
    name = one_outcome(model, outcome)
    if not ranges:
        raise InputError("ranges is empty. Give a lower and an upper end for each path.")
    check_samples(samples)
    _check_work(model, name, samples, len(ranges))
    addresses = continuous(model, list(ranges))
    paths = tuple(address.path for address in resolve_distinct(model, list(ranges)))
    ends = [
        search_interval(model, address, interval, f"The range of {address.path}")
        for address, interval in zip(addresses, ranges.values(), strict=True)
    ]
    lower, upper = np.array(ends, dtype=float).T
    caution(model, dict(zip(paths, lower, strict=True)), last_read(model, [name]))

    random = np.random.default_rng(seed)
    count = len(paths)
    design = _saltelli_design(lower, upper, samples, random)
    gradient_points = design[: min(samples, _MOST_GRADIENTS)]
    execution = Execution(devices=devices)
    with progress_bar(len(design) + len(gradient_points), "points", progress) as report:
        solved = _all_solved(
            solve_batch(model, paths, design, Outcomes((name,)), execution, report)
        )
        read, _ = batch_gradients(model, paths, gradient_points, name, paths, execution, report)
    slopes = read[:, 1:]
    warn_of_derivatives(model, paths, slopes)
    outcomes = solved.reshape(count + 2, samples)
    variance = outcomes[:2].var()
    if variance <= (1e-12 * np.abs(outcomes).max()) ** 2:
        raise InputError(
            f"{name} does not change over these ranges, so it has no variance to divide."
        )

    columns = {"from": lower, "to": upper, **_indices_with_intervals(outcomes, random)}
    columns["mean_absolute_derivative"] = np.abs(slopes).mean(0)
    columns["derivative_bound"] = (slopes**2).mean(0) * (upper - lower) ** 2 / (np.pi**2 * variance)
    return xr.Dataset(
        {column: ("parameter", values) for column, values in columns.items()},
        {"parameter": np.array(paths, dtype=object)},
        provenance(
            model,
            "global_sensitivity",
            of=name,
            meaning=outcome_meaning(model, name),
            samples=samples,
            seed=seed,
        ),
    )
