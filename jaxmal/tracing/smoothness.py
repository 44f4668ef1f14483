"""Whether a model's rates jump or bend where no schedule or event says so.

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
SMOOTH, BENDS, JUMPS = range(3)
_JUMPING = frozenset({"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "argmax", "argmin"})
_BENDING = frozenset({"max", "min", "abs", "clamp", "reduce_max", "reduce_min", "rem", "sort"})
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
    name, kinds = equation.primitive.name, {operand.kind for operand in operands}
    most = max(kinds, default=CONSTANT)
    varies, is_guard = most >= PEOPLE, kinds <= {ZERO, PEOPLE} and ZERO in kinds
    if name == "convert_element_type" and varies and equation.params["new_dtype"].kind != "f":
        name = "floor"
    added = SMOOTH
    if varies and equation.params.get("name") in _CONTINUOUS:
        added = BENDS
    elif inner := called(equation):
        return _read(inner, operands)
    elif varies and not is_guard:
        added = JUMPS if name in _JUMPING else BENDS if name in _BENDING else SMOOTH
    if name in _KEEPING_ZERO or (name in ("add", "max") and CONSTANT not in kinds):
        kind = most
    elif name in _JUMPING or name in ("eq", "ne"):
        kind = CONSTANT
    else:
        kind = VARYING if varies else CONSTANT
    roughest = max([added, *(operand.roughness for operand in operands)])
    return [_Known(kind, roughest)] * len(equation.outvars)


def _read(jaxpr: Any, given: list[_Known]) -> list[_Known]:
    return interpret(jaxpr, given, _rule, _of_constant)


def roughness(trace: Trace) -> int:
    """`SMOOTH`, `BENDS` or `JUMPS`. A guard such as ``y.population > 0`` is smooth."""
    constant, time = _Known(CONSTANT), _Known(VARYING)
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
    read = jax.tree.leaves((dynamics.rates, dynamics.routes, scheduled, watched.lagged))
    return max((each.roughness for each in read), default=SMOOTH)
