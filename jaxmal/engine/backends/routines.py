"""Have XLA emit many operations as one CPU routine, in place of a task for each.

XLA does so itself for very small loops, by marking them ``xla_cpu_small_call``. The mark is used
here because the flag that raises its size limit is global, and is read only when JAX starts.
"""

import dataclasses
import enum
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, PyTree

from jaxmal.tracing.jaxprs import (
    CALLS,
    ELEMENTWISE,
    Equation,
    Value,
    Variable,
    apply,
    called,
    evaluated,
    operations,
    variables,
)

#: Operations that XLA can emit inside a routine.
_FUSABLE = (CALLS | ELEMENTWISE).union(
    """broadcast_in_dim concatenate cond custom_vmap_call device_put dynamic_slice
    dynamic_update_slice empty2 gather iota pad reduce_and reduce_max reduce_min reduce_or
    reduce_sum reshape rev scan slice split spoil squeeze stack tile transpose unstack
    while""".split()  # noqa: SIM905
)
#: LLVM's time grows with the square of a routine's size. So a loop through time with more
#: operations than this is cut into stretches, which run slower.
_LARGEST_LOOP = 4000
#: The most operations in a stretch.
_LARGEST_STRETCH = 600
#: The turns from which a loop is taken for one through time.
_LONG = 32
#: The most operations in one routine for a whole kernel.
_LARGEST_WHOLE = 8000
#: The most numbers in a small array.
_SMALL = 64
#: In numbers: what costs about as much to copy as a task does to start.
_LARGEST_COPIED = 1024
#: Equations in a row, and whether they become a routine. One that does not comes alone.
Part = tuple[list[Equation], bool]


class Scope(enum.Enum):
    """What becomes a routine."""

    #: All of a kernel, if it can be; or else as `SMALL_LOOPS`.
    WHOLE = enum.auto()
    #: Loops through time. What lies between them runs too seldom to gain by one.
    LONG_LOOPS = enum.auto()
    #: Loops over small arrays, which would spend their time between tasks.
    SMALL_LOOPS = enum.auto()
    #: Within a loop that is too large for one routine, stretches of its body.
    STRETCHES = enum.auto()


def _is_long(equation: Equation) -> bool:
    return equation.primitive.name == "while" or equation.params.get("length", 0) >= _LONG


def _touches_rows(equation: Equation) -> bool:
    """Whether it reads or writes a row of a table, which XLA would copy whole into a stretch."""
    slicing = ("dynamic_slice", "dynamic_update_slice")
    inner = (x for x in operations([equation]) if x.primitive.name in slicing)
    return any(x.invars[0].aval.size > _LARGEST_COPIED for x in inner)


@dataclasses.dataclass(frozen=True)
class Routines:
    """A way to cut a jaxpr into routines.

    Attributes:
        largest_reduction: In numbers. By default XLA hands large ones to a library, which no
            routine can call.
    """

    scope: Scope
    largest_reduction: float = math.inf

    def _size(self, equations: Sequence[Equation]) -> float:
        """Count the operations, or return infinity if they cannot be one routine."""
        count = 0
        for equation in operations(equations):
            name = equation.primitive.name
            reduced = equation.invars[0].aval.size if name.startswith("reduce_") else 0
            if name not in _FUSABLE or reduced > self.largest_reduction:
                return math.inf
            count += 1
        return count

    def _stretches(self, equations: Sequence[Equation]) -> Iterator[Part]:
        stretch: list[Equation] = []
        capacity: float = _LARGEST_STRETCH
        for equation in equations:
            size = math.inf if _touches_rows(equation) else self._size([equation])
            if size > capacity and stretch:
                yield stretch, True
                stretch = []
                capacity = _LARGEST_STRETCH
            if size > capacity:
                yield [equation], False
            else:
                stretch.append(equation)
                capacity -= size
        if stretch:
            yield stretch, True

    def _is_routine(self, equation: Equation) -> bool:
        if self.scope is Scope.LONG_LOOPS:
            return _is_long(equation) and self._size([equation]) <= _LARGEST_LOOP
        is_small = all(result.aval.size <= _SMALL for result in equation.outvars)
        return equation.primitive.name == "scan" and is_small and self._size([equation]) < math.inf

    def _parts(self, equations: Sequence[Equation]) -> Iterator[Part]:
        if self.scope is Scope.WHOLE:
            return iter([(list(equations), True)])
        if self.scope is Scope.STRETCHES:
            return self._stretches(equations)
        return (([equation], self._is_routine(equation)) for equation in equations)

    def _evaluated(self, closed: Any, operands: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        inputs = *getattr(closed, "consts", ()), *operands
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
        last_reader = {x: equation for equation in jaxpr.eqns for x in variables(equation.invars)}
        last_reader |= dict.fromkeys(variables(jaxpr.outvars))
        for part, is_routine in self._parts(jaxpr.eqns):
            outputs = [x for equation in part for x in equation.outvars]
            if is_routine:
                members = set(map(id, part))
                outputs = [
                    x for x in outputs if x in last_reader and id(last_reader[x]) not in members
                ]
                results = _routine(part, known, outputs)
            else:
                results = self._opened(part[0], evaluated((), known, part[0].invars))
            known.update(zip(outputs, results, strict=True))
        return evaluated((), known, jaxpr.outvars)

    def _opened(self, equation: Equation, operands: list[Value]) -> list[Value]:
        """Evaluate an equation that is no routine itself, making routines of its parts."""
        of_long_loops = self.scope is Scope.LONG_LOOPS
        if of_long_loops and not any(map(_is_long, operations([equation]))):
            return apply(equation, *operands)
        if inner := called(equation):
            return self._evaluated(inner, operands)
        key = {"scan": "jaxpr", "while": "body_jaxpr"}.get(equation.primitive.name)
        if key is None:
            return apply(equation, *operands)
        body = equation.params[key]
        within = self
        if of_long_loops and not any(map(_is_long, operations(body.eqns))):
            within = dataclasses.replace(self, scope=Scope.STRETCHES)
        remade = jax.make_jaxpr(lambda *inputs: within._evaluated(body, inputs))(*body.in_avals)
        return apply(equation, *operands, **{key: remade})

    def of(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """Wrap `function` so that it is cut into routines."""

        def call(*arguments: PyTree) -> PyTree:
            closed, result_shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
            routines = self
            if self.scope is Scope.WHOLE and self._size(closed.eqns) > _LARGEST_WHOLE:
                routines = dataclasses.replace(self, scope=Scope.SMALL_LOOPS)
            results = routines._evaluated(closed, jax.tree.leaves(arguments))
            return jax.tree.unflatten(jax.tree.structure(result_shapes), results)

        return call


def _routine(
    equations: Sequence[Equation], known: dict[Variable, Value], wanted: list[Variable]
) -> list[Value]:
    inputs = list(
        {x: None for equation in equations for x in variables(equation.invars) if x in known}
    )
    used = [x for x in inputs if x.aval.size]
    if not used or not wanted:
        return evaluated(equations, known, wanted)

    @jax.jit
    def anchored(*arrays: Array) -> tuple[list[Value], Value]:
        # XLA aborts the process on a marked call with an argument that it finds unused.
        anchor = sum(array.ravel()[0].astype(float) for array in arrays)
        empty = {x: jnp.zeros(x.aval.shape, x.aval.dtype) for x in inputs if not x.aval.size}
        return evaluated(equations, empty | dict(zip(used, arrays, strict=True)), wanted), anchor

    result = anchored(*jax.lax.optimization_barrier([jnp.asarray(known[x]) for x in used]))
    marked = set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier(marked)[0]
