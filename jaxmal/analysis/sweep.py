"""Outcomes over a grid or a table of parameter values."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from jaxmal.analysis.arguments import Devices, Grid, PointTable
from jaxmal.analysis.cautions import caution
from jaxmal.analysis.labels import outcome_attributes, provenance, warn_of_failures
from jaxmal.batches.blocks import Box, Job, block_shape, box_shape, boxes
from jaxmal.batches.points import Points
from jaxmal.batches.retries import Execution
from jaxmal.batches.store import Memory, Store, stored_outcomes
from jaxmal.core.copies import replaced
from jaxmal.core.derived import last_read
from jaxmal.core.editing import validate
from jaxmal.core.model import Model
from jaxmal.core.outcomes import Incidence, Level, Outcome, Total
from jaxmal.core.steady_state import SteadyState
from jaxmal.core.values import listed
from jaxmal.engine.entry import prepare
from jaxmal.engine.readouts import Outcomes
from jaxmal.errors import InputError
from jaxmal.progress import progress_bar

if TYPE_CHECKING:
    from distributed import Client

#: Names; outcomes, which are named after what they read; or outcomes by name.
OutcomeChoice = str | Outcome | Sequence[str | Outcome] | Mapping[str, Outcome] | None


def chosen_outcomes(model: Model, outcomes: str | Sequence[str] | None) -> tuple[str, ...]:
    """Expand `outcomes` into a name for each patch. With none given, take the model's default ones."""
    asked: Sequence[str | None] = [] if outcomes is None else listed(outcomes)
    if not asked:
        asked = [None]
    return tuple(dict.fromkeys(name for outcome in asked for name in model.outcome_names(outcome)))


def with_outcomes(model: Model, outcomes: OutcomeChoice) -> tuple[Model, list[str] | None]:
    """Add to `model` any outcomes that were made on the spot, and name all that are asked for."""
    if outcomes is None:
        return model, None
    if isinstance(outcomes, Mapping):
        named: list[tuple[str, str | Outcome]] = list(outcomes.items())
    else:
        asked = [outcomes] if isinstance(outcomes, str | Outcome) else outcomes
        named = [(_usual_name(outcome), outcome) for outcome in asked]
    names = [name for name, _ in named]
    added = tuple((name, outcome) for name, outcome in named if not isinstance(outcome, str))
    for name, _ in added:
        if names.count(name) > 1 or "." in name:
            raise InputError(
                f"An outcome is called '{name}', which is taken or has a dot. Give a mapping from "
                "names to outcomes."
            )
    if added:
        model = replaced(model, _added_outcomes=added)
        validate(model)
    return model, [outcome if isinstance(outcome, str) else name for name, outcome in named]


def _usual_name(outcome: str | Outcome) -> str:
    """Name an outcome after what it reads."""
    if isinstance(outcome, Total):
        return "incidence" if isinstance(outcome, Incidence) else outcome.counter
    if isinstance(outcome, Level | SteadyState):
        return outcome.name
    return outcome if isinstance(outcome, str) else type(outcome).__name__


def _campaign_outcomes(model: Model) -> set[str]:
    """Name the outcomes that count what a campaign hands out."""
    counters = campaign.counters.values() if (campaign := model.campaign()) else ()
    return {name for name in model.outcome_names() if name.partition(".")[0] in counters}


def _outcomes_to_resume(model: Model, names: tuple[str, ...], store: Path) -> tuple[str, ...]:
    """Leave out the campaign's outcomes, if the store was begun before the model had them."""
    stored = tuple(stored_outcomes(store))
    if (
        stored
        and names[: len(stored)] == stored
        and set(names[len(stored) :]) <= _campaign_outcomes(model)
    ):
        return stored
    return names


def _split_blocks(gathered: Memory) -> tuple[list[Box], list[Box]]:
    """List the blocks that are still to be solved, and those that are done."""
    todo = []
    done = []
    for box in boxes(gathered.where.shape, gathered.block):
        if gathered.is_done(box):
            done.append(box)
        else:
            todo.append(box)
    return todo, done


def sweep(
    model: Model,
    vary: Grid | None = None,
    *,
    points: PointTable | None = None,
    outcomes: OutcomeChoice = None,
    chunk_size: int | None = None,
    devices: Devices = None,
    share_history: bool = True,
    store: str | Path | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Solve `model` at many points, each with its own error check.

    Args:
        model: The model, which gives every value that is not varied.
        vary: A grid: by path, a list of values or ``"START:STOP:COUNT"``. With neither this nor
            `points`, the scenario's own sweep.
        points: A DataFrame or mapping with a column a path. Its row order is kept. With `vary`
            too, each row meets each point of the grid, as a fit's draws meet each coverage.
        outcomes: Which outcomes to keep; by default all but those that are `on_request`. One
            may be an `Outcome` made on the spot, and a mapping gives such outcomes their names.
        chunk_size: Points solved in one call; by default what suits the device.
        devices: JAX devices or a number of workers; by default all accelerators, or all cores.
        share_history: Solve once the years before a varied parameter first acts.
        store: A Zarr folder that takes each block as it finishes. The same call goes on from it.
        client: A Dask distributed client, whose workers solve the blocks.
        progress: Show a bar; by default in a terminal or a notebook.

    Returns:
        A variable for each outcome, such as ``incidence.patch1``, and ``status``: ``ok``,
        ``failed`` or ``invalid``. Points that are not ``ok`` hold NaN.

    Example:
        >>> import jaxmal as jm
        >>> model = jm.load("assembly")
        >>> grid = jm.sweep(model, {"mda.coverage": [0, 0.4, 0.8]}, outcomes="incidence")
        >>> grid["incidence.patch2"].values.round(1).tolist()
        [2.2, 1.7, 1.0]
        >>> grid["status"].values.tolist()
        ['ok', 'ok', 'ok']
    """
    model, outcomes = with_outcomes(model, outcomes)
    model = prepare(model)
    if vary is None and points is None:
        vary = dict(model._study.sweep)
    where = Points.of(model, vary, points)
    if not where.paths:
        raise InputError(
            "There is nothing to vary: this scenario has no sweep of its own. Give values, "
            "as --vary PATH=0:1:11 or {'PATH': [0, 0.5, 1]}."
        )
    names = chosen_outcomes(model, outcomes)
    if outcomes is None and store is not None:
        names = _outcomes_to_resume(model, names, Path(store))
    if clash := set(names) & set(where.paths):
        raise InputError(f"'{clash.pop()}' is both varied and an outcome. Choose other outcomes.")
    caution(model, where.lowest, last_read(model, names))
    marks = json.dumps({label: dict(point) for label, point in model._study.marks})
    described = {name: outcome_attributes(model, name) for name in names}
    layout = (
        where,
        block_shape(model, where, client),
        described,
        provenance(model, "sweep", marks=marks),
    )
    gathered = Memory(*layout) if store is None else Store(Path(store), *layout)
    todo, done = _split_blocks(gathered)
    # Finished blocks count too, so that a resumed sweep is compiled as an unbroken one is.
    execution = Execution(chunk_size, devices, share_history, repeats=len(todo) + len(done))
    job = Job(model, where, Outcomes(names), execution)
    if isinstance(gathered, Store):
        gathered.confirm(job, done)
    with progress_bar(sum(math.prod(box_shape(box)) for box in todo), "points", progress) as report:
        solved = job.here(todo, report) if client is None else job.on_cluster(todo, client, report)
        for box, readings in solved:
            gathered.write(box, readings)
    result = gathered.result()
    warn_of_failures(result.attrs["failed"], where.count)
    return result
