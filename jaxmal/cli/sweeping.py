"""The sweep command: where it runs, and what it keeps."""

import contextlib
import importlib
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxmal as jm
from jaxmal.cli import options as o
from jaxmal.errors import InputError

if TYPE_CHECKING:
    from jaxmal.core.model import Model


def _scenario_sweep(model: "Model", sets: list[str] | None) -> dict[str, Any]:
    """Return the scenario's axes. An axis that --set names is held at that value, not swept over it."""
    from jaxmal.core.editing import single_value

    held = tuple(f"{path.lower()}." for path in o.pairs("--set", sets, repeats=True))
    return {
        path: [single_value(model, path)] if f"{path.lower()}.".startswith(held) else axis
        for path, axis in model._study.sweep
    }


def _connect(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install jaxmal with its dask extra.") from None
    try:
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler is '{address}', where no Dask scheduler answers: {error}"
        ) from None


@contextlib.contextmanager
def _resumable(store: Path | None) -> Iterator[None]:
    if store and store.exists():
        typer.echo(f"Going on from {store}, if it holds this sweep")
    try:
        yield
    except KeyboardInterrupt:
        if store and store.exists():
            typer.echo(f"Stopped. The same command goes on from {store}", err=True)
        raise


def sweep(
    scenario: o.Scenario,
    sets: o.Sets = None,
    model_file: o.ModelFile = None,
    vary: o.Vary = None,
    points: o.PointsFile = None,
    outcome: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="An outcome to keep; by default all. Repeatable."),
    ] = None,
    out: o.Out = o.DEFAULT_OUT,
    store: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A Zarr store to keep, and to resume from.")
    ] = None,
    csv: Annotated[
        bool, typer.Option("--csv", help="Write the CSV file above 5 million points too.")
    ] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Solve on a Dask cluster.")
    ] = None,
    chunk_size: o.ChunkSize = None,
    devices: o.Devices = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    encoding: o.Encoding = None,
) -> None:
    """Solve a grid or a table of points; by default the scenario's own sweep.

    If a long sweep is cut off, the same command goes on from where it was.
    """
    from jaxmal.batches.blocks import block_shape
    from jaxmal.batches.points import Points
    from jaxmal.batches.store import LARGE, delete_store

    model = o.load_model(scenario, sets, model_file)
    folder = o.output_folder(out, "sweep", points)
    where = o.where(vary, points, decimal=decimal, sheet=sheet, encoding=encoding)
    if not vary and points is None:
        where["vary"] = _scenario_sweep(model, sets)
    planned = Points.of(model, **where)
    o.warn_if_overridden(sets, planned.paths)
    is_large = planned.count > LARGE
    # Matplotlib loads while XLA compiles, which leaves Python idle.
    threading.Thread(target=importlib.import_module, args=["matplotlib.figure"]).start()
    with _connect(scheduler) as client:
        is_long = block_shape(model, planned, client) != planned.shape
        working_store = store or (out / "sweep.zarr" if is_long else None)
        with _resumable(working_store):
            result = jm.sweep(
                model,
                **where,
                outcomes=outcome,
                chunk_size=chunk_size,
                devices=devices,
                store=working_store,
                client=client,
            )
    formats = None
    if is_large:
        formats = ["csv", "png"] if csv else ["png"]
    written = folder.write(result, formats=formats)
    kept_store = working_store if store or is_large else None
    if working_store and not kept_store:
        delete_store(working_store)
    if not working_store and (earlier := out / "sweep.zarr").exists():
        typer.echo(f"Warning: {earlier} is from another sweep, and is left as it is.", err=True)
    o.finish(result, [*written, kept_store] if kept_store else written)
