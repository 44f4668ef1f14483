"""A `scan` whose turns keep only the work that has to be done in them.

What no turn changes is computed once, and what depends on the turn alone, such as the time and
the season, is computed for all turns before the loop. On a GPU each would cost a kernel in every
turn. The results go in as a few packed arrays, since XLA limits how many a kernel may read.
"""

import collections
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmal.tracing.jaxprs import Equation, Value, Variable, evaluated, needed, variables

#: Where a value is computed: before the loop, before it for each turn, or in it.
_ONCE, _EACH_TURN, _WITHIN = range(3)
#: The most numbers of a value that is packed. A larger one is for the points of a wide batch.
_FEW = 256
#: Quicker to do again than to read.
_FREE = ("broadcast_in_dim", "iota")


class Packing:
    """Arrays of given shapes as one vector for each type of number, and back."""

    def __init__(self, templates: Sequence[jax.ShapeDtypeStruct | Array]) -> None:
        self.shapes = [template.shape for template in templates]
        self.members: dict[str, list[int]] = collections.defaultdict(list)
        for at, template in enumerate(templates):
            self.members[str(template.dtype)].append(at)

    def pack(self, arrays: Sequence[Value]) -> dict[str, Array]:
        return {
            dtype: jax.lax.concatenate(
                [jnp.ravel(jnp.asarray(arrays[at], dtype)) for at in positions], 0
            )
            for dtype, positions in self.members.items()
        }

    def unpack(self, packed: dict[str, Array]) -> list[Array]:
        """Undo `pack`. The vectors may have more axes in front."""
        arrays = {}
        for dtype, positions in self.members.items():
            vector = packed[dtype]
            ends = np.cumsum([0, *(math.prod(self.shapes[at]) for at in positions)])
            for at, first, last in zip(positions, ends, ends[1:], strict=False):
                piece = jax.lax.slice_in_dim(vector, int(first), int(last), axis=-1)
                arrays[at] = jax.lax.reshape(piece, (*vector.shape[:-1], *self.shapes[at]))
        return [arrays[at] for at in range(len(self.shapes))]


def _is_few(variable: Variable) -> bool:
    aval = variable.aval
    return aval.size <= _FEW and not jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended)


def _places(jaxpr: Any, columns: dict[Variable, Array]) -> dict[Variable, int]:
    """Decide where each variable of a turn is computed. `columns` are its inputs that are scanned."""
    places = dict.fromkeys(jaxpr.constvars, _ONCE) | dict.fromkeys(jaxpr.invars, _WITHIN)
    places |= dict.fromkeys(filter(_is_few, columns), _EACH_TURN)
    for equation in jaxpr.eqns:
        place = max((places[var] for var in variables(equation.invars)), default=_ONCE)
        is_large = place == _EACH_TURN and not all(map(_is_few, equation.outvars))
        places |= dict.fromkeys(equation.outvars, _WITHIN if is_large else place)
    return places


def hoisted_scan(
    turn: Callable[..., PyTree], carry: PyTree, rows: PyTree, length: int, reverse: bool
) -> PyTree:
    """Loop as `jax.lax.scan` does, with all that can be moved out of the turns done before them."""
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    closed, result_shapes = jax.make_jaxpr(turn, return_shape=True)(carry, row)
    jaxpr = closed.jaxpr
    carry_size = len(jax.tree.leaves(carry))
    columns = dict(zip(jaxpr.invars[carry_size:], jax.tree.leaves(rows), strict=True))
    places = _places(jaxpr, columns)

    def part(place: int, wanted: Sequence[Variable]) -> tuple[list[Equation], list[Variable]]:
        return needed(
            jaxpr.eqns, wanted, lambda e: places[e.outvars[0]] == place or e.primitive.name in _FREE
        )

    within, loop_inputs = part(_WITHIN, jaxpr.outvars)
    timed = [var for var in loop_inputs if places[var] == _EACH_TURN]
    each_turn, table_inputs = part(_EACH_TURN, timed)
    fixed = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    invariant = [var for var in loop_inputs + table_inputs if places[var] == _ONCE]
    before_loop, _ = part(_ONCE, invariant)
    evaluated(before_loop, fixed, ())
    few = [var for var in loop_inputs if places[var] == _ONCE and _is_few(var)]
    fixed_packing = Packing([var.aval for var in few])
    timed_packing = Packing([var.aval for var in timed])
    small = [var for var in columns if places[var] == _EACH_TURN]
    large = [var for var in columns if places[var] == _WITHIN]

    def row_of_table(*row: Array) -> dict[str, Array]:
        known = fixed | dict(zip(small, row, strict=True))
        return timed_packing.pack(evaluated(each_turn, known, timed))

    table = (
        jax.vmap(row_of_table, axis_size=length)(*(columns[var] for var in small)) if timed else {}
    )
    # The barrier keeps XLA from undoing the packing.
    constants, table = jax.lax.optimization_barrier(
        (fixed_packing.pack([fixed[v] for v in few]), table)
    )

    def lean_turn(carry: list[Array], row: PyTree) -> tuple[list[Array], list[Array]]:
        values = *carry, *fixed_packing.unpack(constants), *timed_packing.unpack(row[0]), *row[1]
        known = fixed | dict(
            zip([*jaxpr.invars[:carry_size], *few, *timed, *large], values, strict=True)
        )
        results = evaluated(within, known, jaxpr.outvars)
        return results[:carry_size], results[carry_size:]

    first = jax.tree.leaves(carry)
    rows = table, [columns[var] for var in large]
    last, stacked = jax.lax.scan(lean_turn, first, rows, length, reverse)
    return jax.tree.unflatten(jax.tree.structure(result_shapes), [*last, *stacked])
