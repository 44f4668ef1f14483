"""Scenario files and presets."""

import inspect
import logging
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import jaxmal.models  # noqa: F401 (A model is known by name once its class is made.)
from jaxmal.batches.axes import axis_values
from jaxmal.core.copies import replaced
from jaxmal.core.declarations import Parameter, declarations
from jaxmal.core.model import MODEL_CLASSES, Model
from jaxmal.core.paths import find_declared, flatten_keys
from jaxmal.core.scenario_text import SCENARIO_FORMAT, to_toml
from jaxmal.core.study import Fitted, Study
from jaxmal.core.table import Table
from jaxmal.core.time_varying import with_time_varying
from jaxmal.core.values import listed
from jaxmal.dates import DAYS_IN
from jaxmal.errors import InputError, suggest
from jaxmal.io.atomic import write_text
from jaxmal.io.inputs import note_input
from jaxmal.io.presets import preset_texts
from jaxmal.io.tables.decoding import decode

_LOG = logging.getLogger("jaxmal")
_KEYS = (
    "format",
    "model",
    "based_on",
    "description",
    "settings",
    "parameters",
    "sweep",
    "marks",
    "fitted",
)
_TABLE_KEYS = ("times", "values", "between", "yearly", "hold", "unchecked")
#: Presets corrected since format 1, which had their class's defaults, and the level of the notice.
#: The baseline of `assembly` gives the same numbers, so its notice is only information.
_MENDED = {"assembly": logging.INFO, "mpumalanga": logging.WARNING, "zambia": logging.WARNING}
_LARGEST_FILE = 20_000_000
#: Patterns of common mistakes in a line of invalid TOML, each with its advice.
_SLIPS = {
    "[\u00a0\u202f]": "Replace its no-break spaces with plain ones.",
    "[\u2018\u2019\u201c\u201d]": "Replace its curly quotes with straight ones.",
    r"=\s*\d+,\d": "Write numbers with a decimal point, and no commas.",
    r"=\s*[\d.]+\s*%": "Write a proportion, as 0.8 for 80%.",
    r"=\s*\.\d": "Put a 0 before the decimal point.",
    r"^[^=\"]*[^\x00-\x7f][^=\"]*=": "Put a name that has accents in double quotes.",
    r"=\s*[A-Za-z]": "Put text in double quotes, and write true or false in lower case.",
}


def load(scenario: str | Path, model: Model | None = None) -> Model:
    """Load a preset, or a TOML scenario file.

    Args:
        scenario: A preset's name, or a file's path.
        model: A model to set the file's values on. That serves a class of your own which cannot be
            made without arguments, such as a neural network.

    Returns:
        The model, with the scenario's values.

    Example:
        >>> import jaxmal as jm
        >>> jm.load("assembly").get("biting_rate.patch2")
        16.0
    """
    texts = preset_texts()
    if isinstance(scenario, str) and scenario in texts:
        return from_toml(texts[scenario], name=scenario, model=model)
    path = Path(scenario)
    if path.suffix.lower() == ".py":
        raise InputError(f"{path} is code, which load never runs. Import its model instead.")
    if not path.is_file():
        raise InputError(f"'{scenario}' is no preset or file. {suggest(str(scenario), texts)}")
    text = toml_text(path)
    try:
        return from_toml(text, name=path.stem, folder=path.parent, model=model)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def save_scenario(model: Model, path: str | Path) -> None:
    """Write a complete scenario file, which `load` reads back.

    Args:
        model: The model.
        path: The TOML file to write.

    Example:
        >>> import jaxmal as jm
        >>> jm.save_scenario(jm.load("assembly").set({"connectedness": 0.25}), "linked.toml")
        >>> jm.load("linked.toml").get("connectedness")
        0.25
    """
    write_text(Path(path), to_toml(model))


def toml_text(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"{path} is no file.")
    if path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{path}: a TOML file can be {_LARGEST_FILE // 10**6} MB at most.")
    note_input(path)
    return decode(str(path), path.read_bytes(), is_table=False)


def parsed_toml(text: str) -> dict[str, Any]:
    lines = re.split(r"\r\n?|\n", text.rstrip())
    try:
        return tomllib.loads("\n".join(lines) + "\n")
    except tomllib.TOMLDecodeError as error:
        message = str(error).replace("end of document", f"line {len(lines)}, the end")
    number = re.search(r"at line (\d+)", message)
    line = lines[min(int(number[1]), len(lines)) - 1] if number else ""
    remedies = (remedy for sign, remedy in _SLIPS.items() if re.search(sign, line))
    raise InputError(
        f"This is not valid TOML: {message}: {line[:80]!r}. {next(remedies, '')}".strip()
    )


def _section(document: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    section = document.get(name, {})
    if not isinstance(section, Mapping):
        raise InputError(f"{name} is {section!r}, but has to be a section, headed [{name}].")
    return section


def _base(document: Mapping[str, Any], version: int, model: Model | None) -> Model:
    """Give the model on which a scenario's values are set: the caller's, a preset, or a class's default."""
    if model is not None:
        if "based_on" in document or document.get("model", model.name) != model.name:
            raise InputError(
                f'This is no scenario of {model.name}. One has model = "{model.name}".'
            )
        return model
    if "based_on" in document:
        name = str(document["based_on"])
        texts = preset_texts()
        if name not in texts:
            raise InputError(f"based_on is '{name}', which is no preset. {suggest(name, texts)}")
        base = load(name)
        if version == 1 and name in _MENDED:
            base = replaced(type(base)(), _study=base._study)
            if "format" not in document:
                _LOG.log(
                    _MENDED[name], f"This is 0.1.0's {name}. Add format = 2 for the mended one."
                )
        if document.get("model", base.name) != base.name:
            raise InputError(f"The preset '{name}' is not of the model {document['model']!r}.")
        return base
    if "model" not in document:
        raise InputError('Name a preset to change, as based_on = "assembly", or a model.')
    name = str(document["model"])
    if name not in MODEL_CLASSES:
        raise InputError(
            f"model is '{name}', which is not known. {suggest(name, MODEL_CLASSES)} "
            "For a model of your own, add --model FILE.py; in Python, it has to be imported first."
        )
    for argument in inspect.signature(MODEL_CLASSES[name]).parameters.values():
        if argument.default is argument.empty:
            raise InputError(f"{name} needs {argument.name}. Make one, and give it as model=.")
    return MODEL_CLASSES[name]()


def from_toml(
    text: str, *, name: str = "", folder: Path = Path(), model: Model | None = None
) -> Model:
    """Make a model from a scenario's text, such as the ``scenario`` attribute of a result.

    Args:
        text: The TOML.
        name: What results call the scenario.
        folder: Where the files that it names are.
        model: As in `load`.

    Returns:
        The model, with the scenario's values.

    Example:
        >>> import jaxmal as jm
        >>> text = '''
        ... format = 3
        ... based_on = "assembly"
        ... parameters.connectedness = 0.25
        ... '''
        >>> jm.from_toml(text).get("connectedness")
        0.25
    """
    document = parsed_toml(text)
    version = document.get("format", 1)
    if type(version) is not int or version < 1:
        raise InputError(
            f"format is {version!r}. Write format = {SCENARIO_FORMAT}, with no quotes."
        )
    if version > SCENARIO_FORMAT:
        raise InputError(
            f"format is {version!r}, but this jaxmal reads format {SCENARIO_FORMAT}. Upgrade jaxmal."
        )
    for key in document:
        if key not in _KEYS:
            raise InputError(
                f"'{key}' is not a part of a scenario. {suggest(key, _KEYS)} "
                "Values go under [settings] or [parameters]."
            )
    model = _base(document, version, model)
    if version < 3 and model._before_format_3:
        model = model.set(model._before_format_3)
    model = with_time_varying(model, flatten_keys(_section(document, "parameters")))
    values: dict[str, Any] = {}
    for section in ("settings", "parameters"):
        flat = flatten_keys(_section(document, section), declarations(type(model)))
        for path, value in flat.items():
            if path in values:
                raise InputError(f"{path} is given twice. Keep one.")
            values[path] = value
    model = set_from_text(model, values, folder)
    return replaced(model, _study=_study(document, model, name))


def _study(document: Mapping[str, Any], model: Model, name: str) -> Study:
    sweep = model._study.sweep
    marks = model._study.marks
    clock = model._clock
    if "sweep" in document:
        axes = flatten_keys(_section(document, "sweep"))
        values = {
            path: tuple(axis_values(path, axis, clock).tolist()) for path, axis in axes.items()
        }
        sweep = tuple((p, axis if isinstance(axis, str) else values[p]) for p, axis in axes.items())
    if "marks" in document:
        named = _section(document, "marks")
        points = {label: flatten_keys(_section(named, label)) for label in named}
        marks = tuple(
            (
                label,
                tuple((path, float(axis_values(path, x, clock)[0])) for path, x in point.items()),
            )
            for label, point in points.items()
        )
    return Study(name, str(document.get("description", "")), sweep, marks, _fitted(document))


def _fitted(document: Mapping[str, Any]) -> Fitted | None:
    if not (record := _section(document, "fitted")):
        return None
    try:
        checksums = tuple((path, str(checksum)) for path, checksum in record["checksums"].items())
        paths = tuple(map(str, record.get("paths", ())))
        draws = tuple(
            tuple(float(x) for x, _ in zip(row, paths, strict=True))
            for row in record.get("draws", ())
        )
        dates = tuple(map(str, record["dates"]))
        doubts = tuple(map(str, listed(record["doubts"]))) if "doubts" in record else None
        return Fitted(float(record["until"]), dates, checksums, paths, draws, doubts)
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError("[fitted] is not as a fit wrote it. Restore or delete it.") from None


def set_from_text(model: Model, given: Mapping[str, Any], folder: Path = Path()) -> Model:
    """Set values as TOML gives them: as `Model.set` takes them, or as a table, a file or values by patch."""
    model = with_time_varying(model, given)
    patches = given.get("patches", model.patches)
    declared = declarations(type(model))
    patch_count = len(patches) if isinstance(patches, list | tuple) else 1
    values: dict[str, Any] = {}
    for path, value in given.items():
        if not isinstance(value, Mapping) or getattr(declared.get(path), "is_module", False):
            values[path] = value
        elif "file" in value:
            values[path] = _from_file(model, path, dict(value), folder)
        elif "times" in value and "values" in value:
            values[path] = _table(path, value)
        elif len(value) == patch_count:
            values[path] = value
        else:
            values |= flatten_keys(value, prefix=f"{path}.")
    return model.set(values)


def _table(path: str, entries: Mapping[str, Any]) -> Table:
    for key in entries:
        if key not in _TABLE_KEYS:
            raise InputError(f"{path} has the key '{key}'. {suggest(key, _TABLE_KEYS)}")
    try:
        return Table(**entries)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _from_file(model: Model, path: str, entries: dict[str, Any], folder: Path) -> Any:
    """Read a parameter's file: a matrix, or a table over time with a column a patch."""
    # These load pandas, which most scenarios do without.
    from jaxmal.io.matrices import read_matrix
    from jaxmal.io.series import read_series

    file = folder / str(entries.pop("file"))
    declared = find_declared(model, path)
    timed = isinstance(declared, Parameter) and declared.timed
    options = ["decimal", "sheet", "encoding"]
    if timed:
        options += ["time", "columns", "place", "dates", "weeks"]
    reading = {key: entries.pop(key) for key in options if key in entries}
    if not timed:
        if entries:
            raise InputError(
                f"{path} has the key '{next(iter(entries))}', which a matrix does not take."
            )
        return read_matrix(file, **reading)
    series = read_series(file, **reading)
    periods: Any = series.index
    # A period's value holds from its start as a step, or lies at its middle on a line.
    times = periods.left if entries.get("between") == "step" else periods.mid
    if (
        not series.attrs["instants"]
        and not series.attrs["yearly"]
        and entries.get("between") != "step"
    ):
        times = [periods.left[0], *times, periods.right[-1]]
        series = series.iloc[[0, *range(len(series)), -1]]
    if unit := series.attrs.get("unit"):
        times = np.asarray(times) * (DAYS_IN[unit] / DAYS_IN[model._clock.unit])
    elif not series.attrs["yearly"] and min(times) >= 1000:
        times = model._clock.from_calendar(times)
    columns = {str(name): column.tolist() for name, column in series.items()}
    values: Any = columns
    if len(columns) == 1 and next(iter(columns)).casefold() not in map(str.casefold, model.patches):
        (values,) = columns.values()
    elif not declared.by or not model.patches:  # type: ignore[union-attr]
        raise InputError(
            f"{file} has the columns {', '.join(columns)}. Name one for {path}, as columns = '...'."
        )
    return _table(
        path, {"yearly": series.attrs["yearly"], **entries, "times": times, "values": values}
    )
