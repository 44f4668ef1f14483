"""Follow the axes of arrays through a model's code.

Where two axes have one size, an array by age fits an array by patch, so JAX raises no shape error.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmal.core.declarations import parameters_of
from jaxmal.core.flows import Axes
from jaxmal.core.values import listed
from jaxmal.errors import InputError
from jaxmal.tracing.jaxprs import ELEMENTWISE, called, interpret
from jaxmal.tracing.trace import Trace

#: The axis that each dimension of an array runs along, or None where that is not known.
Dimensions = tuple[str | None, ...]


@dataclasses.dataclass(frozen=True)
class _Along:
    """`Dimensions` as one leaf of a PyTree."""

    dimensions: Dimensions = ()


def check_alignment(trace: Trace) -> None:
    """Refuse a model that mixes up two axes of equal size, such as age and patch."""
    model = trace.model
    axes = model.axes()
    if len(set(model.shape)) == len(axes):
        return
    strata = tuple(axes)
    scalar = _Along()

    def reader(jaxpr: Any, inputs_along: list[_Along]) -> list[_Along]:
        inputs = [along.dimensions for along in inputs_along]
        return list(map(_Along, dimensions(jaxpr, inputs, axes)))

    declared = {p.name: tuple(axis for axis in p.by if axis in axes) for p in parameters_of(model)}
    values = [
        _Along((*declared[key[0].name], *[None] * leaf.ndim)[: leaf.ndim])
        for key, leaf in jax.tree.leaves_with_path(model)
    ]
    states = {
        name: _Along(strata if name in model.compartments else (None,) * state.ndim)
        for name, state in trace.setup.results.states.items()
    }
    setup = trace.setup.follow(reader, values, scalar, scalar)
    watched = trace.watched.follow(reader, values, states, setup.scheduled, scalar)
    inputs = setup.scheduled, setup.transferred | watched.conditions, watched.lagged
    dynamics = trace.dynamics.follow(reader, values, states, inputs, scalar)

    for name in model.compartments:
        matched(axes, f"The initial {name}", setup.states[name].dimensions, strata)
    for name, output in dynamics.outputs.items():
        matched(axes, f"The output {name}", output.dimensions, strata)
    for flow, rate, routes in zip(trace.flows, dynamics.rates, dynamics.routes, strict=True):
        ends = f"from {flow.source} to {flow.destination}"
        if (flow.destination or next(iter(listed(flow.source or ())), None)) in model.compartments:
            matched(axes, f"The rate {ends}", rate.dimensions, strata)
        for axis, shares in routes.items():
            matched(axes, f"The route {ends}", shares.dimensions, (axis, axis))


def matched(axes: Axes, what: str, *arrays: Dimensions) -> Dimensions:
    """Merge the dimensions of `arrays`, and refuse a mismatch. Axes with the same labels are alike."""
    result = []
    for met in zip(*arrays, strict=False):
        names = list(dict.fromkeys(name for name in met if name and len(axes[name]) > 1))
        if len({tuple(axes[name]) for name in names}) > 1:
            example = ", ".join(":" if axis == names[0] else "None" for axis in axes)
            raise InputError(
                f"{what} lays values by {names[0]} along the {names[1]} axis, which has the same "
                f"size. Compartments are by {' and '.join(axes)}, so give an array by {names[0]} "
                f"all those axes, as in x[{example}]."
            )
        result.append(names[0] if names else None)
    return tuple(result)


def dimensions(closed: Any, inputs: Sequence[Dimensions], axes: Axes) -> list[Dimensions]:
    """Find the dimensions of each result of a jaxpr. Arithmetic between different axes is refused."""

    def rule(equation: Any, operands: list[Dimensions]) -> Sequence[Dimensions]:
        if inner := called(equation):
            return dimensions(inner, operands, axes)
        result = _result(equation, operands, axes)
        return [
            (None,) * variable.aval.ndim if result is None else result
            for variable in equation.outvars
        ]

    return interpret(closed, inputs, rule, lambda value: (None,) * np.ndim(value))


def _result(equation: Any, operands: list[Dimensions], axes: Axes) -> Dimensions | None:
    """Find the dimensions of an operation's result, or None if there is no rule for it."""
    name = equation.primitive.name
    params = equation.params
    shape = equation.outvars[0].aval.shape
    what = "The model's arithmetic"

    def without(array: Dimensions, dropped: Sequence[int]) -> Dimensions:
        return tuple(axis for at, axis in enumerate(array) if at not in dropped)

    if name in ELEMENTWISE:
        return matched(axes, what, *filter(None, operands))
    if name == "broadcast_in_dim":
        placed = dict(zip(params["broadcast_dimensions"], operands[0], strict=True))
        return tuple(map(placed.get, range(len(shape))))
    if name == "transpose":
        return tuple(operands[0][at] for at in params["permutation"])
    if name == "squeeze" or (name.startswith("reduce_") and "axes" in params):
        return without(operands[0], params.get("axes") or params.get("dimensions", ()))
    if name in ("slice", "dynamic_slice"):
        sizes = zip(operands[0], equation.invars[0].aval.shape, shape, strict=True)
        return tuple(axis if before == after else None for axis, before, after in sizes)
    if name == "reshape":
        before = equation.invars[0].aval.shape
        if [n for n in before if n > 1] == [n for n in shape if n > 1]:
            kept = (axis for axis, size in zip(operands[0], before, strict=True) if size > 1)
            return tuple(next(kept) if size > 1 else None for size in shape)
    if name == "dot_general":
        (left_summed, right_summed), (left_batch, right_batch) = params["dimension_numbers"]
        left, right = operands[0], operands[1]
        left_paired = (*left_batch, *left_summed)
        right_paired = (*right_batch, *right_summed)
        paired = matched(
            axes,
            what,
            tuple(left[at] for at in left_paired),
            tuple(right[at] for at in right_paired),
        )
        batch = paired[: len(left_batch)]
        return (*batch, *without(left, left_paired), *without(right, right_paired))
    return None
