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
from jaxtyping import Array

from jaxmal.tracing.jaxprs import evaluated, needed, variables

#: Where a value is computed: before the loop, before it for each turn, or in it.
_ONCE, _EACH_TURN, _WITHIN = range(3)
#: The most numbers of a value that is packed. A larger one is for the points of a wide batch.
_FEW = 256
#: Quicker to do again than to read.
_FREE = ("broadcast_in_dim", "iota")


class Packing:
    """Arrays of given shapes as one vector for each type of number, and back."""

    def __init__(self, like: Sequence[Any]) -> None:
        self.shapes = [each.shape for each in like]
        self.members: dict[str, list[int]] = collections.defaultdict(list)
        for at, each in enumerate(like):
            self.members[str(each.dtype)].append(at)

    def pack(self, arrays: Sequence[Any]) -> dict[str, Array]:
        return {
            dtype: jax.lax.concatenate([jnp.ravel(jnp.asarray(arrays[at], dtype)) for at in own], 0)
            for dtype, own in self.members.items()
        }

    def unpack(self, packed: dict[str, Array]) -> list[Array]:
        """The vectors may have more axes in front."""
        arrays = {}
        for dtype, own in self.members.items():
            vector, ends = (
                packed[dtype],
                np.cumsum([0, *(math.prod(self.shapes[at]) for at in own)]),
            )
            for at, first, last in zip(own, ends, ends[1:], strict=False):
                piece = jax.lax.slice_in_dim(vector, int(first), int(last), axis=-1)
                arrays[at] = jax.lax.reshape(piece, (*vector.shape[:-1], *self.shapes[at]))
        return [arrays[at] for at in range(len(self.shapes))]


def _is_few(variable: Any) -> bool:
    aval = variable.aval
    return aval.size <= _FEW and not jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended)


def hoisted_scan(
    turn: Callable[..., Any], carry: Any, rows: Any, length: int, reverse: bool
) -> Any:
    """As `jax.lax.scan`."""
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    closed, like = jax.make_jaxpr(turn, return_shape=True)(carry, row)
    jaxpr, count = closed.jaxpr, len(jax.tree.leaves(carry))
    columns = dict(zip(jaxpr.invars[count:], jax.tree.leaves(rows), strict=True))
    places = dict.fromkeys(jaxpr.constvars, _ONCE) | dict.fromkeys(jaxpr.invars, _WITHIN)
    places |= dict.fromkeys(filter(_is_few, columns), _EACH_TURN)
    for equation in jaxpr.eqns:
        place = max((places[each] for each in variables(equation.invars)), default=_ONCE)
        is_large = place == _EACH_TURN and not all(map(_is_few, equation.outvars))
        places |= dict.fromkeys(equation.outvars, _WITHIN if is_large else place)

    def part(place: int, wanted: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        return needed(
            jaxpr.eqns, wanted, lambda e: places[e.outvars[0]] == place or e.primitive.name in _FREE
        )

    within, given = part(_WITHIN, jaxpr.outvars)
    timed = [each for each in given if places[each] == _EACH_TURN]
    each_turn, needs = part(_EACH_TURN, timed)
    fixed = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    evaluated(part(_ONCE, [each for each in given + needs if places[each] == _ONCE])[0], fixed, ())
    few = [each for each in given if places[each] == _ONCE and _is_few(each)]
    of_fixed, of_timed = (Packing([each.aval for each in own]) for own in (few, timed))
    small, large = (
        [each for each in columns if places[each] == at] for at in (_EACH_TURN, _WITHIN)
    )

    def row_of_table(*row: Array) -> dict[str, Array]:
        known = fixed | dict(zip(small, row, strict=True))
        return of_timed.pack(evaluated(each_turn, known, timed))

    table = (
        jax.vmap(row_of_table, axis_size=length)(*(columns[each] for each in small))
        if timed
        else {}
    )
    # The barrier keeps XLA from undoing the packing.
    constants, table = jax.lax.optimization_barrier((of_fixed.pack([fixed[v] for v in few]), table))

    def lean(carry: list[Array], row: Any) -> tuple[list[Array], list[Array]]:
        values = *carry, *of_fixed.unpack(constants), *of_timed.unpack(row[0]), *row[1]
        known = fixed | dict(
            zip([*jaxpr.invars[:count], *few, *timed, *large], values, strict=True)
        )
        results = evaluated(within, known, jaxpr.outvars)
        return results[:count], results[count:]

    first, rows = jax.tree.leaves(carry), (table, [columns[each] for each in large])
    last, stacked = jax.lax.scan(lean, first, rows, length, reverse)
    return jax.tree.unflatten(jax.tree.structure(like), [*last, *stacked])
