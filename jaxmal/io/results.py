"""Results as CSV, NetCDF and PNG files."""

import functools
import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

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
from jaxmal.io.tables.writing import write_csv
from jaxmal.io.written import update_lists

if TYPE_CHECKING:
    from jaxmal.inference.fitted import Fit
    from jaxmal.report.kind import Drawing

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


def write_figure(draw: "Drawing", path: Path) -> None:
    draw().write(path)


def _figures(result: xr.Dataset, stem: str, prefix: str) -> dict[str, Writer]:
    # Imported late, since Matplotlib is slow to load.
    from jaxmal.report.kinds import figures_to_save

    return {
        f"{prefix + name if name else stem}.png": functools.partial(write_figure, draw)
        for name, draw in figures_to_save(result).items()
    }


def posterior_file(groups: dict[str, xr.Dataset]) -> dict[str, Writer]:
    """Give the file that ``arviz.from_netcdf`` reads."""

    def write(path: Path) -> None:
        stored = xr.DataTree.from_dict({k: to_stored_names(v) for k, v in groups.items()})
        buffer = io.BytesIO()
        stored.to_netcdf(buffer, engine="h5netcdf")  # type: ignore[call-overload]
        path.write_bytes(buffer.getbuffer())

    return {"posterior.nc": write}


def compartments_figure(result: xr.Dataset) -> dict[str, Writer]:
    """Give the figure that a run has on request."""
    from jaxmal.report.kinds import kind_of

    plot = kind_of(result).views.get("compartments")
    if plot is None:
        return {}
    return {"compartments.png": functools.partial(write_figure, functools.partial(plot, result))}


def file_stem(kind: str) -> str:
    return "plan" if kind == "allocation" else kind


def usual_formats(kind: str) -> tuple[str, ...]:
    return FORMATS if kind in _WITH_TOML else FORMATS[:3]


def files_of(
    result: xr.Dataset, stem: str | None = None, formats: Sequence[str] | None = None
) -> dict[str, Writer]:
    """By file name, give what writes each file of a result."""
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
    result: "xr.Dataset | Fit",
    folder: str | Path,
    name: str | None = None,
    formats: Sequence[str] | None = None,
) -> list[Path]:
    """Write a result to `folder`, as ``NAME.csv``, ``NAME.nc`` and ``NAME.png``.

    A plan or a fit also gets its scenario, as ``NAME.toml``, and some results have further tables and
    figures. Earlier files are replaced only once all the new ones are complete, and an edited
    ``options.toml`` never is.

    Args:
        result: That of any tool, a fit included.
        folder: Where to write. It is made if need be.
        name: The files' stem; by default the kind of result, such as ``sweep``.
        formats: Some of ``"csv"``, ``"nc"``, ``"png"`` and ``"toml"``. A sweep of over 5 million
            points gets a CSV file only if this asks for it.

    Returns:
        The files that were written.

    Example:
        >>> import jaxmal as jm
        >>> run = jm.simulate(jm.load("assembly"))
        >>> [file.name for file in jm.save(run, "results")]
        ['trajectory.csv', 'trajectory.nc', 'trajectory.png']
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
    """Read a result that was saved, by this release or an earlier one.

    Args:
        path: A NetCDF file, or the folder of a sweep's store.

    Returns:
        The dataset that the tool gave. ``from_toml(result.scenario)`` gives its model.

    Example:
        >>> import jaxmal as jm
        >>> run = jm.simulate(jm.load("assembly").set({"connectedness": 0.25}))
        >>> (file,) = jm.save(run, "results", formats=["nc"])
        >>> model = jm.from_toml(jm.open_result(file).scenario)
        >>> float(model.get("connectedness"))
        0.25
    """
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
