"""Results as CSV, NetCDF and PNG files."""

import functools
import io
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmal.analysis.labels import RESULT_FORMAT, as_dataset
from jaxmal.analysis.summaries import bands, has_many_runs
from jaxmal.analysis.tables import parts_of, row_blocks
from jaxmal.batches.names import from_stored_names, to_stored_names
from jaxmal.batches.store import LARGE, open_store
from jaxmal.core.values import listed
from jaxmal.errors import InputError, suggest
from jaxmal.io.atomic import Writer, staged, text_writer
from jaxmal.io.options_file import OPTIONS_FILE, sparing_edited_options
from jaxmal.io.tables.headers import fold
from jaxmal.io.tables.writing import write_csv
from jaxmal.io.written import update_lists

FORMATS = ("csv", "nc", "png", "toml")
#: Results whose scenario is itself the answer, or whose options are there to be edited.
_WITH_TOML = ("plan", "estimates", "allocation")
_ROWS_A_BLOCK = 65_536


def _write_netcdf(result: xr.Dataset, path: Path) -> None:
    stored = to_stored_names(result).copy()
    encoding = {}
    for name, variable in stored.data_vars.items():
        if variable.dtype == object and variable.ndim:
            # Characters, since a string apiece is slow to write and ten times the size.
            codes, words = pd.factorize(variable.values.ravel())
            letters = np.array([word.encode() for word in words])[codes].reshape(variable.shape)
            stored[name] = variable.copy(data=letters).assign_attrs(_Encoding="utf-8")
            encoding[name] = {"zlib": True, "complevel": 1}
    # Through memory: HDF5 crashes the process when a write fails, and needs a disk that has locks.
    buffer = io.BytesIO()
    stored.to_netcdf(buffer, engine="h5netcdf", encoding=encoding)
    path.write_bytes(buffer.getbuffer())


def _write_table(table: xr.Dataset, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        write_csv(row_blocks(table, _ROWS_A_BLOCK), stream)


def _write_figure(result: xr.Dataset, view: str | None, path: Path) -> None:
    from jaxmal.report.dispatch import plot

    plot(result, view).write(path)


def _write_forecast_page(result: xr.Dataset, page: int, pages: int, path: Path) -> None:
    from jaxmal.report.forecast import PAGE, plot_forecast

    places = result.isel(place=slice((page - 1) * PAGE, page * PAGE))
    plot_forecast(places, f", page {page} of {pages}").write(path)


def _figures(result: xr.Dataset, stem: str, prefix: str) -> dict[str, Writer]:
    from jaxmal.report.dispatch import SECOND_VIEWS
    from jaxmal.report.forecast import PAGE
    from jaxmal.report.pairs import has_pairs

    kind = result.attrs["kind"]
    pages = math.ceil(result["place"].size / PAGE) if kind == "forecast" else 1
    figures: dict[str, Writer] = {f"{stem}.png": functools.partial(_write_figure, result, None)}
    if pages > 1:
        for page in range(1, pages + 1):
            name = f"{stem}_{page}.png" if page > 1 else f"{stem}.png"
            figures[name] = functools.partial(_write_forecast_page, result, page, pages)
    if "totals.count" in result and result["place"].size > 1:
        figures[f"{prefix}totals.png"] = functools.partial(_write_figure, result, "totals")
    if view := SECOND_VIEWS.get(kind):
        figures[f"{prefix}{view}.png"] = functools.partial(_write_figure, result, view)
    if kind == "projection" and result["district"].size > 1:
        for at, name in enumerate(result["district"].values):
            # Numbered, since two names may differ only in what a file's name cannot hold.
            label = re.sub(r"[^a-z0-9]+", "_", fold(name))[:40].strip("_")
            writer = functools.partial(_write_figure, result.isel(district=at), None)
            figures[f"{prefix}{at + 1}_{label}.png"] = writer
    if "all_clear" in result:
        figures[f"{prefix}clear.png"] = functools.partial(_write_figure, result, "elimination")
    if has_pairs(result):
        figures[f"{prefix}pairs.png"] = functools.partial(_write_figure, result, "pairs")
    return figures


def posterior_file(groups: dict[str, xr.Dataset]) -> dict[str, Writer]:
    """The file that ``arviz.from_netcdf`` reads."""

    def write(path: Path) -> None:
        stored = xr.DataTree.from_dict({k: to_stored_names(v) for k, v in groups.items()})
        buffer = io.BytesIO()
        stored.to_netcdf(buffer, engine="h5netcdf")  # type: ignore[call-overload]
        path.write_bytes(buffer.getbuffer())

    return {"posterior.nc": write}


def compartments_figure(result: xr.Dataset) -> dict[str, Writer]:
    """The figure that a run has on request."""
    if result.attrs["kind"] not in ("trajectory", "replicates"):
        return {}
    return {"compartments.png": functools.partial(_write_figure, result, "compartments")}


def file_stem(kind: str) -> str:
    return "plan" if kind == "allocation" else kind


def usual_formats(kind: str) -> tuple[str, ...]:
    return FORMATS if kind in _WITH_TOML else FORMATS[:3]


def files_of(
    result: xr.Dataset, stem: str | None = None, formats: Sequence[str] | None = None
) -> dict[str, Writer]:
    """By file name, what writes each file of a result."""
    kind = result.attrs["kind"]
    stem = stem or file_stem(kind)
    prefix = "" if (kind, stem) == ("allocation", "plan") else f"{stem}_"
    if formats is None:
        is_large = "status" in result and result["status"].size > LARGE
        formats = ("nc", "png") if is_large else usual_formats(kind)
    files: dict[str, Writer] = {}
    if "csv" in formats:
        tables = parts_of(result)
        if has_many_runs(result):
            tables["bands"] = bands(result)
        for part, table in tables.items():
            name = stem if part is None else prefix + part
            name = "alerts" if name == "forecast_alerts" else name
            files[f"{name}.csv"] = functools.partial(_write_table, table)
    if "nc" in formats:
        files[f"{stem}.nc"] = functools.partial(_write_netcdf, result)
    if "toml" in formats and kind == "allocation":
        files[prefix + OPTIONS_FILE] = text_writer(result.attrs["options"])
    elif "toml" in formats:
        files[f"{stem}.toml"] = text_writer(result.attrs["scenario"])
    if "png" in formats:
        files |= _figures(result, stem, prefix)
    return files


def save(
    result: Any,
    folder: str | Path,
    name: str | None = None,
    formats: Sequence[str] | None = None,
) -> list[Path]:
    """Write a result to `folder`, as ``NAME.csv``, ``NAME.nc`` and ``NAME.png``.

    `name` is the kind of result by default, such as ``sweep``. A plan or a fit also gets its scenario, as
    ``NAME.toml``. Earlier files are replaced only once all the new ones are complete, and an edited
    ``options.toml`` never is. A sweep of over 5 million points gets a CSV file only if `formats` asks.
    """
    result = as_dataset(result)
    folder = Path(folder)
    formats = None if formats is None else listed(formats)
    for suffix in formats or ():
        if suffix not in FORMATS:
            raise InputError(f"'{suffix}' is not a format. {suggest(suffix, FORMATS)}")
    files = files_of(result, name, formats)
    if result.attrs["kind"] == "allocation":
        for options in [file for file in files if file.endswith(OPTIONS_FILE)]:
            files = sparing_edited_options(files, folder / options, result.attrs["options"])
    return write_files(files, folder)


def write_files(files: dict[str, Writer], folder: Path) -> list[Path]:
    """Replace earlier files only once all the new ones are complete."""
    with staged(folder) as stage:
        for file, writer in files.items():
            stage.write(file, writer)
        update_lists(stage)
        stage.publish(folder)
    return [folder / file for file in sorted(files)]


def open_result(path: str | Path) -> xr.Dataset:
    """Read a NetCDF result or a sweep's store. ``from_toml(result.scenario)`` gives its model."""
    if Path(path).is_dir():
        return open_store(Path(path))
    try:
        with Path(path).expanduser().open("rb") as file:
            result = xr.load_dataset(
                file, engine="h5netcdf", decode_times=False, decode_timedelta=False
            )
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} as a NetCDF result: {error}") from None
    version = result.attrs.get("result_format")
    if version is None:
        raise InputError(f"{path} is not a jaxmal result: it has no result_format.")
    if version > RESULT_FORMAT:
        raise InputError(f"{path} has result format {version}. Upgrade jaxmal to read it.")
    return from_stored_names(result)
