"""A digest of all that a model states, as its code and the globals that it reads are now."""

import contextlib
import enum
import hashlib
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmal.core.derived import (
    as_y,
    blank_run,
    events_of,
    horizon,
    initial_states,
    lags_of,
    present_flows,
    schedules_of,
)
from jaxmal.core.equations import Equations
from jaxmal.core.events import Trigger
from jaxmal.core.fallback import or_plainly
from jaxmal.core.tracing import CALLS, JAXPRS, inner_jaxprs
from jaxmal.core.values import is_traced


class Digest(NamedTuple):
    #: Without the times of knots and outcomes, so that it seldom depends on the run's dates.
    undated: str
    whole: str


def digest(model: Equations) -> Digest:
    """`model` may hold shapes in place of values, since those play no part."""
    undated, dates = hashlib.sha256(), hashlib.sha256()

    def statements(model: Equations, t: Float[Array, ""]) -> Any:
        numbers, names, times = _statements(model, jnp.asarray(t, float))
        undated.update(repr(names).encode())
        dates.update(repr(times).encode())
        return numbers

    or_plainly(
        lambda: add_jaxpr(jax.make_jaxpr(statements)(model, 0.0), undated),
        lambda: undated.update(jax.jit(statements).lower(model, 0.0).as_text().encode()),
    )
    return Digest(undated.hexdigest(), undated.hexdigest() + dates.hexdigest())


def _statements(model: Equations, t: Float[Array, ""]) -> tuple[Any, Any, Any]:
    """The model's traced numbers at `t`, its names, and its fixed times."""
    states, schedules = initial_states(model), schedules_of(model)
    flows, lags, y = present_flows(model, states, t), lags_of(model, states), as_y(model, states)
    events, outcomes = events_of(model), model.outcomes()
    run = blank_run(model, np.unique(np.concatenate([[], *(o.times() for o in outcomes.values())])))
    names = (
        [(f.source, f.destination, f.count, f.across, list(f.route or ())) for f in flows],
        list(schedules),
        {name: lag.longest for name, lag in lags.items()},
        {
            k: isinstance(e, Trigger) or (e.source, e.destination, e.count)
            for k, e in events.items()
        },
        {name: each.counters() for name, each in outcomes.items()},
        [*run.levels, model.compartments, model.axes()],
    )
    times = (
        [schedule.knots(model.start, horizon(model)).tolist() for schedule in schedules.values()],
        [outcome.times() for outcome in outcomes.values()],
    )
    numbers = (
        [(flow.rate, flow.route) for flow in flows],
        [(each(t), each.switches()) for each in schedules.values()],
        [(lag.value, lag.delay) for lag in lags.values()],
        [e.condition(y) if isinstance(e, Trigger) else (e.time, e.share) for e in events.values()],
        [_read(each.read, run) for each in outcomes.values()],
        [run.levels, dict(model.constraints())],
        [_read(getattr(model, name, None)) for name in ("equilibrium", "equilibrium_prevalence")],
    )
    return numbers, names, times


def _read(method: Any, *arguments: Any) -> Any:
    # What cannot be read fails when it is asked for, and need not stop other tools.
    with contextlib.suppress(Exception):
        return method(*arguments)


def _is_plain(value: Any) -> bool:
    """Whether it is written the same way each time, which a function, say, is not."""
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | enum.Enum | np.dtype | np.generic | None)


def _bytes(value: Any) -> bytes:
    if is_traced(value):
        return b""
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


def _parameters(equation: Any, exactly: bool) -> list[Any]:
    """Those of an operation, without its jaxprs."""
    if not exactly or equation.primitive.name in CALLS:
        return [value for value in equation.params.values() if _is_plain(value)]
    described = []
    for value in equation.params.values():
        parts = value if isinstance(value, tuple) else (value,)
        if isinstance(value, np.ndarray | jax.Array):
            described.append(_bytes(value))
        elif callable(value) and not isinstance(value, type):
            raise LookupError(f"Nothing says what a function in '{equation.primitive}' does.")
        elif not any(isinstance(part, JAXPRS) for part in parts):
            described.append(value)  # type: ignore[arg-type]
    return described


def add_jaxpr(closed: Any, stamp: Any, exactly: bool = False) -> None:
    """Add a jaxpr's operations, wiring and constants to `stamp`. Printing one is slow, and omits arrays.

    A function among an operation's parameters is left out, or with `exactly` raises `LookupError`.
    """
    jaxpr, numbering = getattr(closed, "jaxpr", closed), dict[Any, int]()

    def name(atom: Any) -> Any:
        if isinstance(atom, jax.extend.core.Literal):
            return _bytes(atom.val), getattr(atom.aval, "dtype", None)
        return numbering.setdefault(atom, len(numbering))

    def declared(variable: Any) -> Any:
        aval = variable.aval
        return name(variable), getattr(aval, "shape", None), getattr(aval, "dtype", None)

    lines: list[Any] = [*map(declared, jaxpr.invars), *map(declared, jaxpr.constvars)]
    lines += map(_bytes, getattr(closed, "consts", ()))
    for equation in jaxpr.eqns:
        lines += equation.primitive.name, _parameters(equation, exactly)
        lines += *map(name, equation.invars), *map(declared, equation.outvars)
        for inner in inner_jaxprs(equation):
            add_jaxpr(inner, stamp, exactly)
    stamp.update(repr([*lines, *map(name, jaxpr.outvars)]).encode())
