"""Have XLA emit many operations as one CPU routine, in place of a task for each.

XLA does so itself for very small loops, by marking them ``xla_cpu_small_call``. The mark is used
here because the flag that raises its size limit is global, and is read only when JAX starts.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from jaxmal.core.tracing import CALLS, ELEMENTWISE, apply, called, evaluated, operations, variables

#: Operations that XLA can emit inside a routine.
_FUSABLE = (CALLS | ELEMENTWISE).union(
    """broadcast_in_dim concatenate cond custom_vmap_call device_put dynamic_slice
    dynamic_update_slice empty2 gather iota pad reduce_and reduce_max reduce_min reduce_or
    reduce_sum reshape rev scan slice split spoil squeeze stack tile transpose unstack while""".split()  # noqa: SIM905
)
#: LLVM's time grows with the square of a routine's size. So a loop through time with more
#: operations than the first is cut into stretches of the second, which run slower.
_LARGEST_LOOP, _LARGEST_STRETCH = 4000, 600
#: The turns from which a loop is taken for one through time.
_LONG = 32
#: The most operations in one routine for a whole kernel, and the most numbers in a small array.
_LARGEST_WHOLE, _SMALL = 8000, 64
Parts = Callable[[Sequence[Any]], Iterator[tuple[list[Any], bool]]]


def _size(equations: Sequence[Any]) -> float:
    names = [each.primitive.name for each in operations(equations)]
    return len(names) if _FUSABLE.issuperset(names) else math.inf


def _is_long(equation: Any) -> bool:
    return equation.primitive.name == "while" or equation.params.get("length", 0) >= _LONG


def _stretches(equations: Sequence[Any]) -> Iterator[tuple[list[Any], bool]]:
    """Equations in a row, and whether they fit one routine. One that does not comes alone."""
    stretch: list[Any] = []
    room: float = _LARGEST_STRETCH
    for equation in equations:
        if (size := _size([equation])) > room and stretch:
            yield stretch, True
            stretch, room = [], _LARGEST_STRETCH
        if size > room:
            yield [equation], False
        else:
            stretch, room = [*stretch, equation], room - size
    if stretch:
        yield stretch, True


def long_loops(equations: Sequence[Any]) -> Iterator[tuple[list[Any], bool]]:
    """As `_stretches`, for what runs too seldom to gain by a routine, but for its long loops."""
    return (([each], _is_long(each) and _size([each]) <= _LARGEST_LOOP) for each in equations)


def small_loops(equations: Sequence[Any]) -> Iterator[tuple[list[Any], bool]]:
    """Routines only for loops over small arrays, which would spend their time between tasks."""

    def is_small(loop: Any) -> bool:
        return all(each.aval.size <= _SMALL for each in loop.outvars) and _size([loop]) < math.inf

    return (([each], each.primitive.name == "scan" and is_small(each)) for each in equations)


def whole(equations: Sequence[Any]) -> Iterator[tuple[list[Any], bool]]:
    return iter([(list(equations), True)])


def _routine(equations: Sequence[Any], known: dict[Any, Any], wanted: list[Any]) -> list[Any]:
    given = list({x: None for each in equations for x in variables(each.invars) if x in known})
    used = [x for x in given if x.aval.size]
    if not used or not wanted:
        return evaluated(equations, known, wanted)

    @jax.jit
    def anchored(*arrays: Any) -> Any:
        # XLA aborts the process on a marked call with an argument that it finds unused.
        anchor = sum(each.ravel()[0].astype(float) for each in arrays)
        empty = {x: jnp.zeros(x.aval.shape, x.aval.dtype) for x in given if not x.aval.size}
        return evaluated(equations, empty | dict(zip(used, arrays, strict=True)), wanted), anchor

    result = anchored(*jax.lax.optimization_barrier([jnp.asarray(known[x]) for x in used]))
    marked = set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier(marked)[0]


def _evaluated(closed: Any, operands: Sequence[Any], parts: Parts) -> list[Any]:
    jaxpr = getattr(closed, "jaxpr", closed)
    given = *getattr(closed, "consts", ()), *operands
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
    last_reader = {x: each for each in jaxpr.eqns for x in variables(each.invars)}
    last_reader |= dict.fromkeys(variables(jaxpr.outvars))
    for part, is_routine in parts(jaxpr.eqns):
        made, own = [x for each in part for x in each.outvars], set(map(id, part))
        if is_routine:
            made = [x for x in made if x in last_reader and id(last_reader[x]) not in own]
            results = _routine(part, known, made)
        else:
            results = _opened(part[0], evaluated((), known, part[0].invars), parts)
        known.update(zip(made, results, strict=True))
    return evaluated((), known, jaxpr.outvars)


def _opened(equation: Any, operands: list[Any], parts: Parts) -> list[Any]:
    """An equation that is no routine, with routines within it."""
    if parts is long_loops and not any(map(_is_long, operations([equation]))):
        return apply(equation, *operands)
    if inner := called(equation):
        return _evaluated(inner, operands, parts)
    if (key := {"scan": "jaxpr", "while": "body_jaxpr"}.get(equation.primitive.name)) is None:
        return apply(equation, *operands)
    body = equation.params[key]
    is_innermost = not any(map(_is_long, operations(body.eqns)))
    parts = _stretches if parts is long_loops and _is_long(equation) and is_innermost else parts
    remade = jax.make_jaxpr(lambda *given: _evaluated(body, given, parts))(*body.in_avals)
    return apply(equation, *operands, **{key: remade})


def in_routines(function: Callable[..., Any], parts: Parts) -> Callable[..., Any]:
    """`function` with a routine for each of its `parts`. The `whole` is one only if it can be."""

    def call(*arguments: Any) -> Any:
        closed, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
        leaves = jax.tree.leaves(arguments)
        if parts is not whole or (size := _size(closed.eqns)) <= _LARGEST_WHOLE:
            results = _evaluated(closed, leaves, parts)
        elif size < math.inf:
            results = _evaluated(closed, leaves, small_loops)
        else:
            results = jax.extend.core.jaxpr_as_fun(closed)(*leaves)
        return jax.tree.unflatten(jax.tree.structure(like), results)

    return call
