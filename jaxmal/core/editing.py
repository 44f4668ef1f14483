"""Reading, changing and checking a model's values by path."""

import collections
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmal.core.conditions import conditions
from jaxmal.core.copies import replaced
from jaxmal.core.declarations import Parameter, Setting, parameters_of, settings_of
from jaxmal.core.derived import horizon
from jaxmal.core.equations import Equations
from jaxmal.core.outcomes import Outcome
from jaxmal.core.paths import (
    axis_labels,
    find_declared,
    numbers_of,
    resolve,
    scalar_paths,
    with_numbers,
)
from jaxmal.core.study import Study
from jaxmal.core.table import Table
from jaxmal.core.values import (
    array_module,
    as_module,
    as_numbers,
    as_parameter,
    as_setting,
    is_traced,
)
from jaxmal.core.weights import packed, unpacked
from jaxmal.dates import dated
from jaxmal.errors import InputError

M = TypeVar("M", bound=Equations)


@dataclasses.dataclass(frozen=True)
class Structure:
    """All that a trace of a model depends on: its pytree, and the shapes of its leaves."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]


def with_modules(model: M, changed: Callable[[Any], Any]) -> M:
    """Apply `changed` to each parameter that holds an Equinox module."""
    modules = [parameter.name for parameter in parameters_of(model) if parameter.is_module]
    fields = {name: changed(getattr(model, name)) for name in modules}
    return replaced(model, **fields) if modules else model


def kernel_model(model: M) -> M:
    """Copy the model as kernels take it: with no name or sweep, and with only numbers as leaves."""
    return replaced(with_modules(model, packed), _study=Study())


def structure_of(model: Equations) -> Structure:
    """Find what a model's trace depends on, as a key for caches."""
    leaves, treedef = jax.tree.flatten(kernel_model(model))
    return Structure(treedef, tuple(map(np.shape, leaves)))


def abstract_model(structure: Structure) -> Any:
    """Build a model with shapes in place of its values."""
    return structure.treedef.unflatten(
        jax.ShapeDtypeStruct(shape, float) for shape in structure.shapes
    )


def in_float64(model: M) -> M:
    """Copy the model as `kernel_model` does, for work that needs more digits than float32 has."""
    return replaced(kernel_model(model), solver_precision="float64")


def with_point(model: M, paths: Sequence[str], values: Any) -> M:
    """Copy the model with ``values[i]`` at ``paths[i]``. Any further values are ignored."""
    by_path: dict[str, Any] = {}
    elements = collections.defaultdict(list)
    for position, path in enumerate(paths):
        address = resolve(model, path)
        if isinstance(getattr(model, address.parameter.name), eqx.Module) and not address.is_whole:
            elements[address.parameter.name].append((address, position))
        else:
            by_path[path] = values[position]
    # A table's knots or a module's weights are set together, since there may be hundreds.
    for name, places in elements.items():
        leaf = getattr(model, name)
        present = numbers_of(leaf)
        sources = np.full(present.shape, -1)
        for address, position in places:
            sources[address.slices] = position
        where = array_module((values, present)).where
        merged = where(sources >= 0, values[np.maximum(sources, 0)], present)
        model = replaced(model, **{name: with_numbers(leaf, merged)})
    return with_values(model, by_path)


def normalised_fields(model: Equations) -> dict[str, Any]:
    """Convert the fields of a model under construction to the types and shapes that it keeps."""
    clock = model._clock
    fields = {s.name: as_setting(getattr(model, s.name), s, clock) for s in settings_of(model)}
    shaped = replaced(model, **fields)
    for parameter in parameters_of(model):
        labels = axis_labels(shaped, parameter)
        fields[parameter.name] = as_parameter(
            getattr(model, parameter.name), parameter, labels, clock
        )
    return {**fields, "_ceilings": _ceilings(replaced(model, **fields))}


def _ceilings(model: Equations) -> tuple[tuple[str, int], ...]:
    """Find the bound on each whole-number parameter. One that is traced keeps its earlier bound."""
    ceilings = dict(model._ceilings)
    for parameter in parameters_of(model):
        if not parameter.whole:
            continue
        values = getattr(model, parameter.name)
        if not is_traced(values):
            parameter.check(parameter.path, values)
            ceilings[parameter.path] = max(int(np.max(values)), 1)
    return tuple(ceilings.items())


def sized_for(model: M, path: str, largest: float) -> M:
    """Copy the model with arrays sized for the parameter at `path` to be traced up to `largest`."""
    parameter = resolve(model, path).parameter
    if not parameter.whole:
        # A parameter that is absent until given can bring states and switches with it.
        is_absent = getattr(model, parameter.name) is None and not parameter.by
        return _with_parameter(model, parameter.path, np.array(largest)) if is_absent else model
    ceiling = {parameter.path: max(model.most(parameter.path), int(largest))}
    return replaced(model, _ceilings=tuple((dict(model._ceilings) | ceiling).items()))


def _carried_over(old: Equations, new: Equations, parameter: Parameter) -> Any:
    """Fit a parameter's value to the axes of the `new` model. Return None where that is ambiguous."""
    leaf = getattr(old, parameter.name)
    before = axis_labels(old, parameter)
    after = axis_labels(new, parameter)
    if before == after:
        return leaf
    values = numbers_of(leaf)
    first = values[(0,) * len(before)]
    if np.all(values == first):
        values = np.broadcast_to(first, (*map(len, after), *np.shape(first)))
    elif len(before) != len(after):
        return None
    else:
        for axis, (old_labels, new_labels) in enumerate(zip(before, after, strict=True)):
            if set(new_labels) <= set(old_labels):
                values = np.take(values, [old_labels.index(label) for label in new_labels], axis)
            elif len(old_labels) != len(new_labels) or any(
                label in old_labels and old_labels.index(label) != at
                for at, label in enumerate(new_labels)
            ):
                return None
    return with_numbers(leaf, values)


def _with_settings(model: M, fields: dict[str, Any], reset: set[str]) -> M:
    """Change settings, and reshape the parameters that are not about to be `reset`."""
    changed = replaced(model, **fields)
    _check_axes(changed)
    study = model._study
    removed_patches = set(model.patches) - set(changed.patches)
    if any(path.endswith(f".{patch}") for path, _ in study.sweep for patch in removed_patches):
        fields["_study"] = dataclasses.replace(study, sweep=(), marks=())
    for parameter in parameters_of(model):
        is_reset = parameter.path in reset
        if is_reset and axis_labels(model, parameter) != axis_labels(changed, parameter):
            fields[parameter.name] = None
            continue
        fields[parameter.name] = _carried_over(model, changed, parameter)
        if fields[parameter.name] is None:
            raise InputError(
                f"{parameter.path} differs from one {parameter.by[0]} to the next, so it cannot carry over "
                f"to the new ones. Set {parameter.path} together with them."
            )
    return replaced(model, **fields)


def _with_parameter(model: M, path: str, value: Any) -> M:
    """Copy the model with `value` at `path`, which names a whole parameter or part of one."""
    address = resolve(model, path)
    parameter = address.parameter
    leaf = getattr(model, parameter.name)
    if address.is_whole and parameter.is_module:
        leaf = as_module(value, parameter, leaf)
    elif address.is_whole:
        leaf = as_parameter(value, parameter, axis_labels(model, parameter), model._clock)
    elif leaf is None or isinstance(value, Table):
        raise InputError(f"{address.path} cannot be set alone here. Set {parameter.path} whole.")
    else:
        current = numbers_of(leaf)
        undated = dated(value, model._clock) if parameter.is_date else value
        number = as_numbers(undated, address.path)
        if number.ndim:
            raise InputError(f"{address.path} has {number.size} values, but needs one number.")
        # A mask rather than an indexed update, whose scatter would slow the CPU kernels.
        merged = array_module((current, number)).where(address.mask(current.shape), number, current)
        leaf = with_numbers(leaf, merged)
    if np.isscalar(value) and not isinstance(value, str) and not getattr(leaf, "unchecked", False):
        parameter.check(address.path, value)  # type: ignore[arg-type]
    return replaced(model, **{parameter.name: leaf})


def with_values(model: M, values: Mapping[str, Any]) -> M:
    """Apply settings first, then whole parameters, then single elements; then check."""
    declared = {path: find_declared(model, path) for path in values}
    raw_settings = {
        declaration.name: values[path]
        for path, declaration in declared.items()
        if isinstance(declaration, Setting)
    }
    # A new origin comes first, since other dates are counted from it.
    clock = replaced(model, **raw_settings)._clock
    settings = {
        declaration.name: as_setting(raw_settings[declaration.name], declaration, clock)
        for declaration in declared.values()
        if isinstance(declaration, Setting)
    }
    paths = [path for path, declaration in declared.items() if isinstance(declaration, Parameter)]
    whole = [path for path in paths if len(path) == len(declared[path].path)]
    if settings:
        model = _with_settings(model, settings, {declared[path].path for path in whole})
    for path in [*whole, *(path for path in paths if path not in whole)]:
        model = _with_parameter(model, path, values[path])
    model = replaced(model, _ceilings=_ceilings(model))
    validate(model)
    return model


def shifted(model: M, paths: Sequence[str], changes: Float[Array | np.ndarray, " paths"]) -> M:
    """Add to the numbers at each path, unchecked. Derivatives by path are taken through this."""
    for at, path in enumerate(paths):
        address = resolve(model, path)
        leaf = getattr(model, address.parameter.name)
        if leaf is None:
            raise InputError(f"{path} has no value here. Set one first.")
        moved = numbers_of(leaf) + jnp.where(address.mask(numbers_of(leaf).shape), changes[at], 0)
        model = replaced(model, **{address.parameter.name: with_numbers(leaf, moved)})
    return model


def value_at(model: Equations, path: str) -> Any:
    """Return the value at `path`, as `Model.get` describes it."""
    declared = find_declared(model, path)
    leaf = getattr(model, declared.name)
    if isinstance(declared, Setting) or leaf is None:
        return leaf
    address = resolve(model, path)
    if declared.is_module and address.is_whole:
        return unpacked(leaf)
    values = numbers_of(leaf)[address.slices]
    if isinstance(leaf, Table) and leaf.is_constant:
        values = values[..., 0]
    elif isinstance(leaf, Table) and address.index[-1] is None:
        return leaf.with_values(values)
    return values if is_traced(values) or np.ndim(values) else float(values)


def single_value(model: Equations, path: str) -> float:
    """Return the one value at `path`, which may name several numbers if they are equal."""
    if value_at(model, path) is None:
        raise InputError(f"{path} has no value here. Set one first.")
    values = np.unique(np.asarray(numbers_of(value_at(model, path))))
    if values.size > 1:
        example = scalar_paths(model, resolve(model, path).parameter)[0]
        raise InputError(f"{path} holds several different values. Name one, such as {example}.")
    return float(values[0])


def _check_axes(model: Equations) -> None:
    for axis, labels in model.axes().items():
        folded = [label.casefold() for label in labels]
        for label in labels:
            if not label.strip() or folded.count(label.casefold()) > 1:
                raise InputError(f"The {axis} name '{label}' is blank or repeated. Rename it.")


def validate(model: Equations) -> None:
    """Refuse a model that cannot be right. Traced values are left to `is_valid`."""
    _check_axes(model)
    if model.end <= model.start:
        raise InputError(f"end is {model.end:g}, but it has to be after start, {model.start:g}.")
    for name, outcome in model._outcomes().items():
        if not isinstance(outcome, Outcome):
            raise InputError(f"outcomes() gives '{name}' what is no jm.Outcome, such as jm.Level.")
        times = np.array(outcome.times())
        if (times < model.start).any() or (np.diff(times) <= 0).any():
            raise InputError(
                f"The outcome '{name}' is read from {times[0]:g} to {times[-1]:g}. Its window has "
                f"to run forwards, and begin no earlier than start, {model.start:g}."
            )
    for parameter in parameters_of(model):
        leaf = getattr(model, parameter.name)
        if isinstance(leaf, Table):
            leaf.check_covers(parameter.path, model.start, horizon(model))
        if not is_traced(leaf):
            allowed = _allowed(parameter, leaf)
            if not np.all(allowed):
                first = int(np.argmin(allowed))
                parameter.check(
                    scalar_paths(model, parameter)[first], np.ravel(numbers_of(leaf))[first]
                )
        if parameter.is_date and isinstance(leaf, np.ndarray):
            parameter.check(parameter.path, leaf)
    if not is_traced(model):
        for message, holds in model.constraints().items():
            if not is_traced(holds) and not np.all(holds):
                raise InputError(message)


def _allowed(parameter: Parameter, leaf: Any) -> Any:
    """Say whether each number of a parameter is in its range, or is finite for an unchecked table."""
    if isinstance(leaf, Table) and leaf.unchecked:
        return abs(leaf.values) < np.inf
    return parameter.range.holds(numbers_of(leaf))


def is_valid(model: Equations) -> Bool[Array, ""]:
    """Say, in JAX, whether traced values keep their ranges and the model's constraints."""
    holds = list(model.constraints().values())
    if model._equations:
        holds += conditions(model).values()
    for parameter in parameters_of(model):
        leaf = getattr(model, parameter.name)
        holds.append(_allowed(parameter, leaf))
        if parameter.whole:
            holds.append((leaf <= model.most(parameter.path)) & (leaf == jnp.floor(leaf)))
    return jnp.all(jnp.concatenate([jnp.ravel(verdict) for verdict in [True, *holds]]))
