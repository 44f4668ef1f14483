"""Whether a model's rates jump or have kinks where no schedule or event says so.

Steps do not end at such a place, so the error there is of low order and hard to estimate.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmal.core.values import is_traced
from jaxmal.tracing.jaxprs import called, interpret
from jaxmal.tracing.trace import Trace, everywhere

# What is known of an array. One that is `PEOPLE` changes in a run, but cannot pass through zero.
ZERO, CONSTANT, PEOPLE, VARYING = range(4)
SMOOTH, KINKED, JUMPS = range(3)
_JUMPING = frozenset({"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "argmax", "argmin"})
_KINKING = frozenset({"max", "min", "abs", "clamp", "reduce_max", "reduce_min", "rem", "sort"})
_KEEPING_ZERO = frozenset(
    """broadcast_in_dim concatenate convert_element_type copy div dot_general gather integer_pow mul
    reduce_sum reshape select_n slice sqrt square squeeze stack transpose""".split()  # noqa: SIM905
)
#: JAX's own functions, whose comparisons choose between formulas that meet.
_CONTINUOUS = frozenset({"remainder", "logaddexp", "softplus", "log_sigmoid", "_interp", "interp"})


@dataclasses.dataclass(frozen=True)
class _Known:
    kind: int
    roughness: int = SMOOTH


def _of_constant(value: Any) -> _Known:
    return _Known(ZERO if not is_traced(value) and np.all(np.abs(value) <= 1e-6) else CONSTANT)


def _rule(equation: Any, operands: list[_Known]) -> Sequence[_Known]:
    """Work out what is known of an operation's results from what is known of its operands."""
    name = equation.primitive.name
    kinds = {operand.kind for operand in operands}
    highest_kind = max(kinds, default=CONSTANT)
    varies = highest_kind >= PEOPLE
    # Such as ``y.population > 0``, whose answer never changes in a run.
    is_guard = kinds <= {ZERO, PEOPLE} and ZERO in kinds
    if name == "convert_element_type" and varies and equation.params["new_dtype"].kind != "f":
        name = "floor"
    added_roughness = SMOOTH
    if varies and equation.params.get("name") in _CONTINUOUS:
        added_roughness = KINKED
    elif inner := called(equation):
        return _read(inner, operands)
    elif varies and not is_guard:
        if name in _JUMPING:
            added_roughness = JUMPS
        elif name in _KINKING:
            added_roughness = KINKED
    if name in _KEEPING_ZERO or (name in ("add", "max") and CONSTANT not in kinds):
        kind = highest_kind
    elif name in _JUMPING or name in ("eq", "ne"):
        kind = CONSTANT
    else:
        kind = VARYING if varies else CONSTANT
    roughest = max([added_roughness, *(operand.roughness for operand in operands)])
    return [_Known(kind, roughest)] * len(equation.outvars)


def _read(jaxpr: Any, inputs: list[_Known]) -> list[_Known]:
    return interpret(jaxpr, inputs, _rule, _of_constant)


def roughness(trace: Trace) -> int:
    """Class the rates as `SMOOTH`, `KINKED` or `JUMPS`. A guard such as ``y.population > 0`` is smooth."""
    constant = _Known(CONSTANT)
    time = _Known(VARYING)
    values = everywhere(trace.model, constant)
    states = {
        name: _Known(PEOPLE if name in trace.model.compartments else VARYING)
        for name in trace.setup.results.states
    }
    scheduled = trace.setup.follow(_read, values, constant, time).scheduled
    watched = trace.watched.follow(_read, values, states, scheduled, time)
    happened = everywhere(trace.dynamics.arguments[3], constant)
    dynamics = trace.dynamics.follow(
        _read, values, states, scheduled, happened, watched.lagged, time
    )
    facts = jax.tree.leaves((dynamics.rates, dynamics.routes, scheduled, watched.lagged))
    return max((fact.roughness for fact in facts), default=SMOOTH)
