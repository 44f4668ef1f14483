"""A loop that reverse mode can go back through, though its number of turns is traced.

The way forwards keeps the state before each turn on a tape, which holds one segment of the loop.
The way back reads the tape, and fills it again from a checkpoint for each earlier segment.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxmal.core.as_data import rounded_up
from jaxmal.engine.mesh import Index, pick, put

State = TypeVar("State")
Record = TypeVar("Record")
#: From its number, a state and a record, the next two. A turn is linear in the record, and the
#: state does not depend on it, so the tape need not keep it.
Turn = Callable[[Index, PyTree, PyTree], tuple[PyTree, PyTree]]
#: For one point: 16 MB.
_MOST_NUMBERS_ON_TAPE = 2**21
_SHORTEST_TAPE = 64


def _as_it_is(state: PyTree) -> PyTree:
    return state


def _from_entry(_: PyTree, entry: PyTree) -> PyTree:
    return entry


@dataclasses.dataclass(frozen=True)
class Tape:
    """How the states of a loop are kept.

    Attributes:
        turns: In a segment.
        segments: The most that there can be.
        entry: What to keep of the state before a turn: all that the turn changes.
        rewound: That state again, from the one after the turn and the entry.
    """

    turns: int
    segments: int
    entry: Callable[[PyTree], PyTree] = _as_it_is
    rewound: Callable[[PyTree, PyTree], PyTree] = _from_entry


def tape_sizes(entry: PyTree, usual_turns: int, most_turns: int) -> tuple[int, int]:
    """Give the `turns` and `segments` of a tape that holds the usual loop whole, if that is not too large."""
    numbers = rounded_up(sum(leaf.size for leaf in jax.tree.leaves(entry)))
    affordable = max(_MOST_NUMBERS_ON_TAPE // numbers, _SHORTEST_TAPE)
    turns = min(rounded_up(usual_turns, _SHORTEST_TAPE), affordable)
    return turns, max(rounded_up(most_turns) // turns, 1)


def reversible_loop(
    turn: Turn, count: int | Index, state: State, record: Record, tape: Tape
) -> tuple[State, Record]:
    """Take `count` turns. Forward mode can differentiate its gradient, but not the loop itself."""
    # A weak type would change in the first turn.
    carry = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), (state, record))
    # The arrays that `turn` closes over become its leaves, and so can have cotangents.
    turn = eqx.filter_closure_convert(turn, jnp.zeros((), int), *carry)
    return _loop((turn, carry), jnp.asarray(count, int), tape)


@eqx.filter_custom_vjp
def _loop(inputs: tuple[Turn, PyTree], count: Index, tape: Tape) -> PyTree:
    turn, carry = inputs
    return jax.lax.fori_loop(0, count, lambda number, carry: turn(number, *carry), carry)


def _rows(state: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), state)


def _stored(rows: PyTree, state: PyTree, row: Index) -> PyTree:
    return jax.tree.map(lambda rows, x: put(rows, x, row), rows, state)


def _fetched(rows: PyTree, row: Index) -> PyTree:
    return jax.tree.map(lambda rows: pick(rows, row), rows)


def _record_segment(
    turn: Turn, tape: Tape, first: Index, turns: Index, carry: PyTree, entries: PyTree
) -> tuple[PyTree, PyTree]:
    def recorded(row: Index, so_far: PyTree) -> PyTree:
        carry, entries = so_far
        return turn(first + row, *carry), _stored(entries, tape.entry(carry[0]), row)

    return jax.lax.fori_loop(0, turns, recorded, (carry, entries))


def _segment_count(count: Index, tape: Tape) -> Index:
    return jax.lax.div(count + tape.turns - 1, tape.turns)


@_loop.def_fwd
def _forwards(_: PyTree, inputs: tuple[Turn, PyTree], count: Index, tape: Tape) -> PyTree:
    turn, carry = inputs

    def segment(number: Index, so_far: PyTree) -> PyTree:
        carry, entries, checkpoints = so_far
        first = number * tape.turns
        turns = jnp.minimum(count - first, tape.turns)
        checkpoints = _stored(checkpoints, carry[0], number)
        return *_record_segment(turn, tape, first, turns, carry, entries), checkpoints

    initial = carry, _rows(tape.entry(carry[0]), tape.turns), _rows(carry[0], tape.segments)
    carry, entries, checkpoints = jax.lax.fori_loop(
        0, _segment_count(count, tape), segment, initial
    )
    return carry, (carry[0], entries, checkpoints)


def _cotangent_or_zeros(x: Array | None, incoming: Array | None) -> Array | None:
    """Give zeros for a float that was sent no cotangent. `x` is None for any other leaf."""
    if x is None:
        return None
    return jnp.zeros_like(x) if incoming is None else incoming


@_loop.def_bwd
def _backwards(
    residuals: PyTree,
    cotangent: PyTree,
    is_perturbed: PyTree,
    inputs: tuple[Turn, PyTree],
    count: Index,
    tape: Tape,
) -> PyTree:
    closing, entries, checkpoints = residuals
    turn, opening = inputs
    varied, held = eqx.partition(turn, is_perturbed[0])
    record = jax.tree.map(jnp.zeros_like, opening[1])
    segments = _segment_count(count, tape)

    def turn_back(
        number: Index, state: PyTree, varied_cotangent: PyTree, carry_cotangent: PyTree
    ) -> PyTree:
        floats, others = eqx.partition((state, record), eqx.is_inexact_array)

        def of_floats(varied: PyTree, floats: PyTree) -> PyTree:
            after = eqx.combine(varied, held)(number, *eqx.combine(floats, others))
            return eqx.filter(after, eqx.is_inexact_array)

        more, carry_cotangent = jax.vjp(of_floats, varied, floats)[1](carry_cotangent)
        return jax.tree.map(jnp.add, varied_cotangent, more), carry_cotangent

    def state_alone(number: Index, state: PyTree, _: None) -> tuple[PyTree, None]:
        return turn(number, state, record)[0], None

    def segment_back(done: Index, so_far: PyTree) -> PyTree:
        state, cotangents, entries = so_far
        number = segments - 1 - done
        first = number * tape.turns
        turns = jnp.minimum(count - first, tape.turns)
        if tape.segments > 1:
            # The last segment is still on the tape.
            again = jnp.where(done == 0, 0, turns)
            checkpoint = _fetched(checkpoints, number), None
            entries = _record_segment(state_alone, tape, first, again, checkpoint, entries)[1]

        def row_back(done: Index, so_far: PyTree) -> PyTree:
            state, cotangents = so_far
            row = turns - 1 - done
            state = tape.rewound(state, _fetched(entries, row))
            return state, turn_back(first + row, state, *cotangents)

        return *jax.lax.fori_loop(0, turns, row_back, (state, cotangents)), entries

    carry_cotangent = jax.tree.map(
        _cotangent_or_zeros,
        eqx.filter(opening, eqx.is_inexact_array),
        cotangent,
        is_leaf=lambda x: x is None,
    )
    last = jax.tree.map(jnp.zeros_like, varied), carry_cotangent
    return jax.lax.fori_loop(0, segments, segment_back, (closing, last, entries))[1]
