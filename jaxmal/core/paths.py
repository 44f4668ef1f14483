"""Paths such as ``mda.coverage.patch2``: one name for a number in Python, TOML and results."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxmal.core.declarations import Parameter, Setting, declarations, parameters_of
from jaxmal.core.equations import Equations, dotted
from jaxmal.core.table import Table
from jaxmal.core.weights import is_module, weight_labels, weights_of, with_weights
from jaxmal.errors import InputError, suggest

Labels = list[tuple[str, ...]]


@dataclasses.dataclass(frozen=True)
class Address:
    """The elements of a parameter that a path names; `index` has None for a whole axis."""

    path: str
    parameter: Parameter
    index: tuple[int | None, ...]

    @property
    def is_whole(self) -> bool:
        return all(position is None for position in self.index)

    @property
    def slices(self) -> tuple[int | slice, ...]:
        return tuple(slice(None) if position is None else position for position in self.index)

    def mask(self, shape: tuple[int, ...]) -> Bool[np.ndarray, "..."]:
        mask = np.zeros(shape, dtype=bool)
        mask[self.slices] = True
        return mask


def numbers_of(leaf: Any) -> Any:
    """Return the array behind a parameter's value. A table's has time as its last axis."""
    if isinstance(leaf, Table):
        return leaf.values
    return weights_of(leaf) if is_module(leaf) else leaf


def with_numbers(leaf: Any, numbers: Any) -> Any:
    """Return a value of the same kind as `leaf` that holds `numbers`. It undoes `numbers_of`."""
    if isinstance(leaf, Table):
        return leaf.with_values(numbers)
    return with_weights(leaf, numbers) if is_module(leaf) else numbers


def axis_labels(model: Equations, parameter: Parameter) -> Labels:
    """List the labels of each axis of a parameter. Rounds are labelled ``round1`` and so on."""
    axes = model.axes() if parameter.by else {}
    labels = []
    for axis in parameter.by:
        if axis in axes:
            labels.append(axes[axis])
        elif axis.endswith(".rounds"):
            rounds = getattr(model, find_declared(model, axis).name)
            labels.append(tuple(f"round{number + 1}" for number in range(rounds)))
    return labels


def _all_labels(model: Equations, parameter: Parameter) -> Labels:
    """List the labels of every axis of a parameter's array, with a table's knots or a module's weights."""
    labels = axis_labels(model, parameter)
    leaf = getattr(model, parameter.name)
    if isinstance(leaf, Table) and not leaf.is_constant:
        labels.append(tuple(f"knot{row + 1}" for row in range(len(leaf.times))))
    return [weight_labels(leaf)] if parameter.is_module else labels


def scalar_paths(model: Equations, parameter: Parameter) -> list[str]:
    """List a path for each number of `parameter`, in the order of its flattened array."""
    return dotted(parameter.path, _all_labels(model, parameter))


def find_declared(model: Equations, path: str) -> Parameter | Setting:
    """Find the parameter or setting that `path` starts with, in any letter case."""
    if not isinstance(path, str):
        raise InputError(f"{path!r} is not a path. Give a name such as 'mda.coverage.patch1'.")
    declared = declarations(type(model))
    for fold in (str, str.lower):
        stems = [stem for stem in declared if fold(f"{path}.").startswith(fold(f"{stem}."))]
        if stems:
            longest = declared[max(stems, key=len)]
            if isinstance(longest, Parameter) or len(longest.path) == len(path):
                return longest
    known = list(declared)
    for parameter in parameters_of(model):
        known += scalar_paths(model, parameter)
    raise InputError(f"'{path}' is not a parameter or setting. {suggest(path, known)}")


def match_label(name: str, labels: Sequence[str], where: str) -> int:
    """Find the position of `name` among `labels`, in any letter case."""
    folded = [label.casefold() for label in labels]
    if str(name).casefold() not in folded:
        raise InputError(
            f"{where} names '{name}', which does not exist. {suggest(str(name), labels)}"
        )
    return folded.index(str(name).casefold())


def resolve(model: Equations, path: str) -> Address:
    """Find the elements that `path` names. An axis whose label is left off is taken whole."""
    parameter = find_declared(model, path)
    if isinstance(parameter, Setting):
        raise InputError(
            f"{parameter.path} is a setting, not a parameter, so it cannot be varied. "
            "Set it once for each run."
        )
    axes = _all_labels(model, parameter)
    rest = f"{path}."[len(parameter.path) + 1 :]
    parts = [parameter.path]
    index: list[int | None] = []
    for labels in axes:
        # Matched by prefix, since a place's name may hold a dot.
        fits = [label for label in labels if rest.lower().startswith(f"{label.lower()}.")]
        label = max(fits, key=len, default=None)
        index.append(None if label is None else labels.index(label))
        if label is not None:
            parts.append(label)
            rest = rest[len(label) + 1 :]
    if rest:
        remedy = suggest(path, scalar_paths(model, parameter))
        raise InputError(f"'{path}' names '{rest[:-1]}', which does not exist. {remedy}")
    return Address(".".join(parts), parameter, tuple(index))


def resolve_distinct(model: Equations, paths: Sequence[str]) -> list[Address]:
    """Resolve paths that are to vary together: each has a value, and no two share a number."""
    addresses = [resolve(model, path) for path in paths]
    for address in addresses:
        if getattr(model, address.parameter.name) is None and address.parameter.by:
            raise InputError(f"{address.parameter.path} has no value here. Set it whole first.")
    for first, second in itertools.combinations(addresses, 2):
        if first.parameter is second.parameter and all(
            a is None or b is None or a == b for a, b in zip(first.index, second.index, strict=True)
        ):
            raise InputError(f"{first.path} and {second.path} set the same number. Drop one.")
    return addresses


def flatten_keys(nested: Mapping[str, Any], stop: Any = (), prefix: str = "") -> dict[str, Any]:
    """Join nested keys with dots, but keep whole the values of the paths in `stop`."""
    flat = {}
    for key, value in nested.items():
        path = f"{prefix}{key}"
        if isinstance(value, Mapping) and path not in stop:
            flat.update(flatten_keys(value, stop, f"{path}."))
        else:
            flat[path] = value
    return flat
