"""The files of a report: a page, a workbook and maps."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from jaxmal.analysis.labels import as_dataset
from jaxmal.errors import InputError, noted_warnings, noting_warnings
from jaxmal.inference.fitted import Fit
from jaxmal.io.atomic import Writer
from jaxmal.io.geojson import Feature, boundaries_of, read_features
from jaxmal.io.inputs import inputs_read
from jaxmal.io.results import file_stem, write_figure, write_files
from jaxmal.io.written import checksum
from jaxmal.report.contents import Contents, Illustration, Origin, lines_of
from jaxmal.report.kinds import contents_of
from jaxmal.report.maps import plot_map
from jaxmal.report.page import page
from jaxmal.report.workbook import write_workbook


def _maps(contents: Contents, features: Sequence[Feature]) -> list[Illustration]:
    if not contents.layers:
        raise InputError("A fit has no map. A plan, a projection and a forecast have.")
    boundaries = boundaries_of(features, contents.layers[0].values.index.tolist())
    return [
        Illustration(f"{layer.title}.", functools.partial(plot_map, boundaries, layer))
        for layer in contents.layers
        if boundaries
    ]


def _origin(result: xr.Dataset, command: str) -> Origin:
    files = [(path.name, checksum(path)) for path in inputs_read() if path.is_file()]
    messages = [*lines_of(result, "warnings"), *lines_of(result, "concerns"), *noted_warnings()]
    return Origin(
        result.attrs["jaxmal_version"],
        command,
        pd.DataFrame(files, columns=["file", "sha256"]),
        list(dict.fromkeys(messages)),
    )


def report_files(
    result: xr.Dataset,
    features: Sequence[Feature] = (),
    *,
    with_report: bool = True,
    stem: str | None = None,
    command: str = "",
    further_answers: Sequence[str] = (),
) -> dict[str, Writer]:
    """By file name, give what writes the page and the workbook, and a map if there are `features`."""
    stem = stem or file_stem(result.attrs["kind"])
    contents = contents_of(result)
    with noting_warnings():
        maps = _maps(contents, features) if features else []
        origin = _origin(result, command)
    files: dict[str, Writer] = {}
    for suffix, illustration in zip(("", "_averted"), maps, strict=False):
        files[f"{stem}_map{suffix}.png"] = functools.partial(write_figure, illustration.draw)
    if with_report:
        answer = [*contents.answer, *further_answers]
        whole = dataclasses.replace(contents, answer=answer, figures=[*maps, *contents.figures])
        workbook = f"{stem}.xlsx"
        files[workbook] = functools.partial(write_workbook, whole, origin)
        files[f"{stem}.html"] = lambda path: path.write_text(page(whole, origin, workbook), "utf-8")
    return files


def save_report(
    result: xr.Dataset | Fit,
    folder: str | os.PathLike[str],
    name: str | None = None,
    *,
    map: str | os.PathLike[str] | None = None,
) -> list[Path]:
    """Write a report to hand over: one page, ``NAME.html``, and one workbook, ``NAME.xlsx``.

    Args:
        result: That of `allocate`, `project`, `forecast` or `fit`.
        folder: Where to write.
        name: The files' stem; by default the kind of result, such as ``plan``.
        map: A GeoJSON file of the places' boundaries, for maps in the page and as PNG files.

    Returns:
        The files that were written.

    Example:
        >>> import jaxmal as jm
        >>> import pandas as pd
        >>> model = jm.load("assembly")
        >>> counts = pd.DataFrame(
        ...     {"start": [2014, 2015], "end": [2015, 2016], "place": "patch1", "count": [61, 55]}
        ... )
        >>> fit = jm.fit(model, counts, ["biting_rate.patch1"])
        >>> [file.name for file in jm.save_report(fit, "results")]
        ['estimates.html', 'estimates.xlsx']
    """
    features = () if map is None else read_features(map)
    return write_files(report_files(as_dataset(result), features, stem=name), Path(folder))
