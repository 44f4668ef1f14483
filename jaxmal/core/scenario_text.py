"""A model as the text of a complete, commented TOML scenario."""

import json
import re
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmal.core.declarations import Parameter, parameters_of, settings_of
from jaxmal.core.model import Model
from jaxmal.core.paths import Labels, axis_labels
from jaxmal.core.study import Fitted
from jaxmal.core.table import Table
from jaxmal.core.weights import named_arrays

SCENARIO_FORMAT = 3


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _inline(name)


def _inline(value: Any) -> str:
    """Write a value as one line of TOML. No library writes both inline tables and comments."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(k)} = {_inline(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_inline, value)) + "]"
    # A Diffrax solver is written by its name.
    text = json.dumps(value, ensure_ascii=False, default=lambda solver: type(solver).__name__)
    return text.replace("\x7f", "\\u007f")


def _by_label(values: np.ndarray, labels: Labels) -> Any:
    """Nest an array as mappings by label. An array that is the same for all labels is written once."""
    if not labels or np.all(values == values[(0,) * len(labels)]):
        return values[(0,) * len(labels)].tolist()
    return {name: _by_label(row, labels[1:]) for name, row in zip(labels[0], values, strict=True)}


def _parameter_lines(model: Model, parameter: Parameter) -> list[str]:
    """Write a parameter's value: on one line if it is short, and else on one for each key."""
    leaf = getattr(model, parameter.name)
    labels = axis_labels(model, parameter)
    path = parameter.path
    if parameter.is_module:
        return [f"{path}.{_key(k)} = {_inline(v.tolist())}" for k, v in named_arrays(leaf).items()]
    if isinstance(leaf, Table) and not leaf.is_constant:
        flags = {flag: True for flag in ("yearly", "hold", "unchecked") if getattr(leaf, flag)}
        values = _by_label(np.asarray(leaf.values), labels)
        value = {"times": leaf.times, "between": leaf.between, **flags, "values": values}
    else:
        value = _by_label(
            np.asarray(leaf.values[..., 0] if isinstance(leaf, Table) else leaf), labels
        )
    if not isinstance(value, Mapping) or len(_inline(value)) < 70:
        return [f"{path} = {_inline(value)}"]
    return [f"{path}.{_key(name)} = {_inline(entry)}" for name, entry in value.items()]


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# ")


def _parameter_comment(model: Model, parameter: Parameter) -> list[str]:
    """Write the comment above a parameter, with its meaning, unit, range and source."""
    sentences = [parameter.doc or parameter.path]
    if parameter.unit:
        sentences.append(f"Unit: {parameter.unit}")
    sentences.append(f"Range: {parameter.range}")
    if axis_labels(model, parameter):
        sentences.append(f"By {' and '.join(parameter.by)}")
    if parameter.timed:
        sentences.append("May be a table over time")
    sentences.append(f"Default from: {parameter.source}")
    return _comment(". ".join(filter(None, sentences)) + ".")


def _fitted_lines(fitted: Fitted) -> list[str]:
    """Write the ``[fitted]`` section."""
    lines = [
        "",
        "[fitted]",
        "# What the fit rested on. Tools warn of a change that rewrites the fitted years.",
        f"until = {_inline(fitted.until)}",
        f"dates = {_inline(fitted.dates)}",
        f"checksums = {_inline(dict(fitted.checksums))}",
    ]
    if fitted.doubts is not None:
        lines += ["# What the check of the draws found wrong. Tools that use them repeat it."]
        lines += [f"doubts = {_inline(fitted.doubts)}"]
    if fitted.draws:
        lines += ["# The estimates, and under them draws from their joint uncertainty."]
        lines += [f"paths = {_inline(fitted.paths)}", "draws = ["]
        lines += [*(f"{json.dumps(row)}," for row in fitted.draws), "]"]
    return lines


def to_toml(model: Model) -> str:
    """Write a model as the text of a complete, commented TOML scenario.

    Args:
        model: The model. Any sweep, marks or record of a fit that its scenario has are written too.

    Returns:
        Text with every setting and every parameter that has a value. `from_toml` reads it back, as
        `load` does from a file.

    Example:
        >>> import jaxmal as jm
        >>> text = jm.to_toml(jm.load("assembly").set({"mda.coverage": 0.5}))
        >>> [line for line in text.splitlines() if line.startswith("mda.coverage")]
        ['mda.coverage = 0.5']
    """
    lines = [f"format = {SCENARIO_FORMAT}", f"model = {_inline(model.name)}"]
    if model._study.description:
        lines.append(f"description = {_inline(model._study.description)}")
    lines += ["", "[settings]"]
    times = "decimal years" if model._clock.unit == "year" else f"{model._clock.unit}s"
    for setting in settings_of(model):
        choices = f" ({', '.join(setting.choices)})" if setting.choices else ""
        lines += _comment(setting.doc.replace("decimal years", times) + choices)
        lines.append(f"{setting.path} = {_inline(getattr(model, setting.name))}")
    lines += ["", "[parameters]"]
    for parameter in parameters_of(model):
        lines += _parameter_comment(model, parameter)
        lines += [*_parameter_lines(model, parameter), ""]
    if model._study.sweep:
        lines += ["[sweep]", '# Each axis is a list of values, or "START:STOP:COUNT".']
        lines += [f"{_inline(path)} = {_inline(axis)}" for path, axis in model._study.sweep]
    if model._study.marks:
        lines += ["", "[marks]", "# Points to mark on the sweep's map."]
        lines += [f"{_inline(label)} = {_inline(dict(at))}" for label, at in model._study.marks]
    if model._study.fitted:
        lines += _fitted_lines(model._study.fitted)
    return "\n".join(lines).rstrip() + "\n"
