"""A model's parameters and values in words, which a result stores for its figures and sentences."""

import json
import re

import numpy as np
import xarray as xr

from jaxmal.core.declarations import Parameter, declarations, parameters_of
from jaxmal.core.model import Model
from jaxmal.core.paths import numbers_of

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
    """Write a path as words, such as "MDA coverage"."""
    return _PHRASES.get(name) or " ".join(
        _SPELT.get(word, word) for word in re.split(r"[._]+", name)
    )


def _parameter_words(parameter: Parameter) -> str:
    """Name a parameter by its path or, where that is a mere symbol, by its description too."""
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
    """Give a result's ``names``, as JSON: the words for each path, and under "" the patches."""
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


def amount(value: float | np.number | xr.DataArray) -> str:
    """Write a number to three digits, or as a whole number where it is large."""
    # Adding zero turns -0.0 into 0.0.
    number = float(value) + 0.0
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"
