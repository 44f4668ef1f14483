"""The back end for accelerators: few kernels in a step, and loops that the host need not watch.

A kernel costs some microseconds to launch, however little it does. So stages are unrolled, and a
small model's numbers are taken apart, which leaves about one kernel a stage.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxmal.engine.backends.batch_last import Batched, Mapper, is_batched, map_last, through_vmap
from jaxmal.engine.backends.hoisting import Packing, hoisted_scan
from jaxmal.engine.backends.program import Options, Program
from jaxmal.engine.backends.scalars import Scalars, by_number, from_numbers, numbers_of
from jaxmal.engine.methods import Method
from jaxmal.tracing.jaxprs import Equation, Params, Value, called, operations, scan_sizes

#: The most numbers in the state of a model that is taken apart.
_SMALL_MODEL = 48
#: The most in each array that is.
_SMALL_ARRAY = 16
#: The most turns of a loop that is unrolled: the stages of a step.
_SHORT = 5


def _is_small(aval: jax.ShapeDtypeStruct) -> bool:
    is_plain = not jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended)
    return is_plain and 0 < aval.size <= _SMALL_ARRAY


def _is_over_stages(scan: Equation) -> bool:
    """Whether it is short, and has no loop within it. The legs of a solve stay one loop."""
    inner = {equation.primitive.name for equation in operations(scan.params["jaxpr"].eqns)}
    return 0 < scan.params["length"] <= _SHORT and not inner & {"scan", "while"}


class _Mapper(Mapper):
    def __init__(self, width: int, is_small: bool) -> None:
        super().__init__(width)
        self.is_small = is_small

    def spread(self, value: Value, shape: tuple[int, ...] | None = None) -> Array:
        return super().spread(self._joined(value), shape)

    def _joined(self, value: Value) -> PyTree:
        if not isinstance(value, Scalars):
            return value
        if not is_batched(value):
            return jnp.stack(value.numbers).reshape(value.shape)
        return Batched(jnp.stack(list(map(self.spread, value.numbers))).reshape(*value.shape, -1))

    def whole(self, value: Value, is_varied: bool) -> PyTree:
        return super().whole(self._joined(value), is_varied)

    def carried(self, value: Value, is_varied: bool) -> PyTree:
        if is_varied and isinstance(value, Scalars) and len(value.numbers) <= _SMALL_ARRAY:
            return Scalars([Batched(self.spread(number)) for number in value.numbers], value.shape)
        value = self.whole(value, is_varied)
        if is_varied and self.is_small:
            one = jax.ShapeDtypeStruct(value.array.shape[:-1], value.array.dtype)
            return from_numbers(numbers_of(value), one.shape) if _is_small(one) else value
        return value

    def rule(self, equation: Equation, operands: list[Value]) -> list[Value]:
        if called(equation):
            return super().rule(equation, operands)
        name = equation.primitive.name
        atoms = (*equation.invars, *equation.outvars)
        if name == "scan" and _is_over_stages(equation):
            return self._unrolled(equation.params, operands)
        if name in ("scan", "while", "cond"):
            return self.control(equation, operands)
        is_apart = any(is_batched(value) or isinstance(value, Scalars) for value in operands)
        if self.is_small and is_apart and all(_is_small(atom.aval) for atom in atoms):
            results = by_number(equation, operands)
            if results is not None:
                return results
        operands = list(map(self._joined, operands))
        if name == "dynamic_update_slice" and any(map(is_batched, operands[2:])):
            # A scatter, where a CPU loops over the places.
            return through_vmap(equation, operands)
        return super().rule(equation, operands)

    def _row(self, rows: PyTree, at: int) -> PyTree:
        if isinstance(rows, Scalars):
            size = len(rows.numbers) // rows.shape[0]
            return from_numbers(rows.numbers[at * size : (at + 1) * size], rows.shape[1:])
        return jax.tree.map(lambda leaf: leaf[at], rows)

    def _stacked(self, rows: Sequence[Value], aval: jax.ShapeDtypeStruct) -> PyTree:
        if self.is_small and _is_small(aval):
            return Scalars([x for row in rows for x in numbers_of(row)], (len(rows), *aval.shape))
        if any(map(is_batched, rows)):
            return Batched(jnp.stack(list(map(self.spread, rows))))
        return jnp.stack(list(map(self._joined, rows)))

    def _unrolled(self, params: Params, operands: list[Value]) -> list[Value]:
        first, size = scan_sizes(params)
        body = params["jaxpr"]
        carry = operands[first : first + size]
        results: dict[int, list[Value]] = {}
        for at in range(params["length"])[:: -1 if params["reverse"] else 1]:
            # Without a barrier, XLA computes a stage again in each use that the next one has for it.
            carry = _behind_barrier(carry) if results else carry
            rows = [self._row(column, at) for column in operands[first + size :]]
            outputs = self.run(body, [*operands[:first], *carry, *rows])
            carry = outputs[:size]
            results[at] = outputs[size:]
        columns = zip(*(results[at] for at in sorted(results)), strict=True)
        return [*carry, *map(self._stacked, columns, body.out_avals[size:])]

    def scan(
        self, turn: Callable[..., PyTree], carry: PyTree, rows: PyTree, params: Params
    ) -> PyTree:
        packings = []

        def whole(carry: PyTree, row: PyTree) -> PyTree:
            carry, saved = turn(carry, row)
            leaves, structure = jax.tree.flatten(saved)
            packings.append((Packing(leaves), structure))
            # What a gradient keeps of each step is then written by one kernel.
            return carry, packings[0][0].pack(leaves) if self.is_small else saved

        rows = list(map(self._joined, rows))
        carry, saved = hoisted_scan(whole, carry, rows, params["length"], params["reverse"])
        packing, structure = packings[0]
        if self.is_small:
            saved = jax.tree.unflatten(structure, packing.unpack(saved))
        return carry, saved


def _behind_barrier(values: list[Value]) -> list[Value]:
    leaves, structure = jax.tree.flatten(values, lambda node: isinstance(node, Batched))
    kept = iter(jax.lax.optimization_barrier(list(filter(is_batched, leaves))))
    return jax.tree.unflatten(structure, [next(kept) if is_batched(x) else x for x in leaves])


def over_points(program: Program) -> Callable[..., PyTree]:
    mapper = functools.partial(_Mapper, is_small=program.state_size <= _SMALL_MODEL)
    return map_last(program.function, program.mapped, mapper)


def options(program: Program) -> Options:
    return {}


def adapted(method: Method) -> Method:
    # One kernel for several refinements would hide the lengths of its loops, so there is no `max_refinement`.
    return dataclasses.replace(
        method,
        known_lengths=method.solver == "fixed",
        tallies=True,
        stacks_routes=False,
        max_refinement=0,
    )
