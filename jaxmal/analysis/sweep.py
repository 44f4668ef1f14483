"""Outcomes over a grid or a table of parameter values."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxmal.analysis.labels import outcome_attributes, provenance, status_names, warn_of_failures
from jaxmal.analysis.points import Points
from jaxmal.analysis.progress import progress_bar
from jaxmal.core.model import Model
from jaxmal.engine.batch import Execution, solve_batch
from jaxmal.engine.checked import OK, STATUS_NAMES
from jaxmal.engine.readouts import Outcomes
from jaxmal.errors import InputError

#: Points held in working memory at once. History is shared within a block.
BLOCK = 131_072


def chosen_outcomes(model: Model, outcomes: str | Sequence[str] | None) -> tuple[str, ...]:
    asked: Any = [outcomes] if isinstance(outcomes, str) else outcomes or [None]
    return tuple(dict.fromkeys(name for each in asked for name in model.outcome_names(each)))


def sweep(
    model: Model,
    vary: Mapping[str, Any] | None = None,
    *,
    points: Any = None,
    outcomes: str | Sequence[str] | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | int | None = None,
    share_history: bool = True,
    progress: bool | None = None,
) -> xr.Dataset:
    """Solve `model` at many points, each with its own error check.

    Args:
        model: The model, which gives every value that is not varied.
        vary: A grid: by path, a list of values or ``"START:STOP:COUNT"``. With neither this nor
            `points`, the scenario's own sweep.
        points: A DataFrame or mapping with a column a path. Its row order is kept.
        outcomes: Which outcomes to keep; by default all.
        chunk_size: Points solved in one call; by default what suits the device.
        devices: JAX devices or a number of workers; by default all accelerators, or all cores.
        share_history: Solve once the years before a varied parameter first acts.
        progress: Show a bar; by default in a terminal or a notebook.

    Returns:
        A variable for each outcome, such as ``incidence.patch1``, and ``status``: ``ok``,
        ``failed`` or ``invalid``. Points that are not ``ok`` hold NaN.
    """
    if vary is None and points is None:
        vary = dict(model.study.sweep)
    where = Points.of(model, vary, points)
    if not where.paths:
        raise InputError(
            "There is nothing to vary: this scenario has no sweep of its own. Give values, "
            "as --vary PATH=0:1:11 or {'PATH': [0, 0.5, 1]}."
        )
    names = chosen_outcomes(model, outcomes)
    if clash := set(names) & set(where.paths):
        raise InputError(f"'{clash.pop()}' is both varied and an outcome. Choose other outcomes.")
    execution = Execution(chunk_size, devices, share_history)
    readings, status = np.empty((len(names), where.count)), np.empty(where.count, dtype=np.int8)
    with progress_bar(where.count, "points", progress) as report:
        for first in range(0, where.count, BLOCK):
            values, rows = where.block(first, first + BLOCK), slice(first, first + BLOCK)
            read, status[rows] = solve_batch(
                model, where.paths, values, Outcomes(names), execution, report
            )
            readings[:, rows] = read.T
    failed = int((status != OK).sum())
    warn_of_failures(failed, where.count)
    variables = {
        name: where.variable(row, **outcome_attributes(model, name))
        for name, row in zip(names, readings, strict=True)
    }
    variables["status"] = where.variable(status_names(status, STATUS_NAMES))
    marks = json.dumps({label: dict(point) for label, point in model.study.marks})
    attributes = provenance(model, "sweep", failed=failed, marks=marks)
    return xr.Dataset(variables, where.coordinates(), attributes)
