"""Paths and numbers in words, for figures and sentences."""

import functools
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmal.core.declarations import Parameter, declarations, parameters_of
from jaxmal.core.model import Model
from jaxmal.core.paths import numbers_of
from jaxmal.dates import Clock

_SPELT = {word.lower(): word for word in ("MDA", "RCD", "SMC", "EIR", "PCR", "PBO", "DALYs")}
#: Paths that say little when their parts are read out.
_PHRASES = {
    "mosquito.to_human": "bites that infect a person",
    "mosquito.to_mosquito": "bites that infect a mosquito",
    "change.density": "mosquitoes emerging, against the start",
    "change.treated": "cases treated after the change",
}
_GREEK = "alpha gamma delta epsilon theta kappa lambda sigma omega"


def plain(name: str) -> str:
    return _PHRASES.get(name) or " ".join(
        _SPELT.get(word, word) for word in re.split(r"[._]+", name)
    )


def _parameter_words(parameter: Parameter) -> str:
    path = parameter.path
    is_symbol = len(path) <= 4 or path in _GREEK.split() or not path.islower() or path == "g_inf"
    if "." in path or path in _SPELT or not is_symbol:
        # The unit is given beside it.
        return plain(path.removesuffix(f"_{parameter.unit}"))
    doc = re.sub(r"^(\w+: )?([Tt]he )?", "", parameter.doc)
    fits = 0 < len(doc) <= 40 and doc[1:].islower()
    phrase = doc.lower() if fits else plain(parameter.name)
    return path if phrase == path else f"{phrase} ({path})"


def names_of(model: Model) -> str:
    """The words for each parameter and outcome, and under "" the patches: a result's ``names``."""
    declared = declarations(type(model)).values()
    names = {
        declaration.path: _parameter_words(declaration)
        for declaration in declared
        if isinstance(declaration, Parameter)
    }
    names |= {name: plain(name) for name in model._outcomes()}
    return json.dumps({**names, "": model.patches})


def _value_text(leaf: object) -> str:
    values = np.unique(numbers_of(leaf))
    if len(values) == 1:
        return f"{values[0]:,.0f}" if abs(values[0]) >= 1e4 else f"{values[0]:.6g}"
    return f"{np.size(numbers_of(leaf))} values, from {amount(values[0])} to {amount(values[-1])}"


def changes_between(baseline: Model, model: Model) -> str:
    """Name each parameter that differs from the baseline's, with its new value, a line each."""
    before = {
        parameter.path: getattr(baseline, parameter.name) for parameter in parameters_of(baseline)
    }
    lines = []
    for parameter in parameters_of(model):
        leaf = getattr(model, parameter.name)
        if leaf is None or np.array_equal(numbers_of(leaf), numbers_of(before.get(parameter.path))):
            continue
        values = np.unique(numbers_of(leaf))
        text = _value_text(leaf)
        if len(values) == 1 and parameter.is_date:
            text = model._clock.text(values[0])
        elif len(values) == 1 and parameter.unit == "proportion":
            text = f"{100 * values[0]:g}%"
        lines.append(f"{_parameter_words(parameter)} {text}")
    return "\n".join(lines)


def values_as_json(model: Model) -> str:
    """List each parameter that has a value, with its unit, meaning and source, for a report."""
    rows = [
        {
            "parameter": parameter.path,
            "value": _value_text(leaf),
            "unit": parameter.unit,
            "meaning": parameter.doc,
            "source_of_the_default": parameter.source,
        }
        for parameter in parameters_of(model)
        if (leaf := getattr(model, parameter.name)) is not None
    ]
    return json.dumps(rows)


_parsed = functools.lru_cache(8)(json.loads)


def words(result: Any, path: Any) -> str:
    """``mda.coverage.north`` as "MDA coverage in north". The names of places stay as they are."""
    names = _parsed(result.attrs.get("names", "{}"))
    path = str(path)
    stems = [stem for stem in names if stem and f"{path}.".startswith(f"{stem}.")]
    # A state or a counter is not among the names.
    stem = max(stems, key=len, default=path.partition(".")[0] if names else path)
    phrase = names.get(stem) or plain(stem)
    rest = path[len(stem) + 1 :]
    if not rest:
        return phrase
    is_patch = rest in names[""]
    return f"{phrase} in {rest}" if is_patch else f"{phrase}, {rest}"


def amount(value: Any) -> str:
    """Write a number to three digits, or as a whole number where it is large."""
    return f"{float(value):,.0f}" if abs(value) >= 100 else f"{float(value) + 0.0:.3g}"


def target(result: Any) -> str:
    """Say what a threshold aims for."""
    attributes: Mapping[str, Any] = result.attrs
    meaning = f" ({attributes['meaning']})" if attributes.get("meaning") else ""
    outcome = words(result, attributes["outcome"])
    return f"{outcome} {attributes['goal']} {attributes['level']:g}{meaning}"


def subject(result: Any) -> str:
    """Say what a sensitivity is of."""
    of = result.attrs["of"]
    # Stored results of earlier releases hold a threshold's parts only in this sentence.
    if match := re.fullmatch(r"the threshold of (.*) for (.*) = (\S+)", of):
        path, outcome, level = match.groups()
        return f"the {words(result, path)} that brings {words(result, outcome)} to {level}"
    return words(result, of)


def moment(result: Any, row: int) -> str:
    """Write the time at `row` of a run."""
    unit = result.attrs.get("time_unit", "year")
    text = Clock(unit).text(result["time"].values[row])
    return text if unit == "year" else f"{unit} {text}"


def period(result: Any) -> str:
    return f"From {moment(result, 0)} to {moment(result, -1)}"
