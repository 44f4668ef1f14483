"""A digest of all that a model states, as its code and the globals that it reads are now."""

import contextlib
import enum
import hashlib
from typing import Any, NamedTuple

import jax
import jax.extend.core
import numpy as np
from jaxtyping import PyTree

from jaxmal.core.derived import abilities_of
from jaxmal.core.fallback import or_plainly
from jaxmal.core.outcomes import Run
from jaxmal.core.values import is_traced
from jaxmal.tracing.jaxprs import CALLS, JAXPRS, inner_jaxprs
from jaxmal.tracing.trace import Stage, Trace


class Digest(NamedTuple):
    """Two hashes of a model's statements, in hexadecimal."""

    #: Without the times of knots and outcomes, so that it seldom depends on the run's dates.
    undated: str
    whole: str


def digest(trace: Trace) -> Digest:
    """Hash a model's traced code, names and times, so that any change to them shows."""
    undated = hashlib.sha256()
    model = trace.model
    outcomes = model._outcomes()
    saved = np.unique(np.concatenate([[], *(outcome.times() for outcome in outcomes.values())]))
    for stage in (trace.setup, trace.watched, trace.dynamics, trace.reading(saved, _readings)):
        _add_stage(stage, undated)
    counters = {name: outcome.counters() for name, outcome in outcomes.items()}
    undated.update(
        repr((trace.flows, trace.names, counters, model.compartments, model.axes())).encode()
    )
    times = trace.knots, [outcome.times() for outcome in outcomes.values()]
    dates = hashlib.sha256(repr(times).encode())
    return Digest(undated.hexdigest(), undated.hexdigest() + dates.hexdigest())


def _add_stage(stage: Stage, stamp: Any) -> None:
    """Add a stage's jaxpr to `stamp`, or its lowered text if the jaxpr cannot be read."""

    def as_text() -> None:
        stamp.update(jax.jit(stage.function).lower(*stage.arguments).as_text().encode())

    or_plainly(lambda: add_jaxpr(stage.jaxpr, stamp), as_text)
    stamp.update(repr(jax.tree.structure(stage.results)).encode())


def _readings(run: Run) -> PyTree:
    """Read every outcome, and the equilibrium if the model has one."""
    readings = [_read(outcome.read, run) for outcome in run.model._outcomes().values()]
    if equilibrium := abilities_of(run.model).equilibrium:
        readings += [_read(equilibrium.by_age), _read(equilibrium.prevalence, False)]
    return readings


def _read(method: Any, *arguments: Any) -> Any:
    # What cannot be read fails when it is asked for, and need not stop other tools.
    with contextlib.suppress(Exception):
        return method(*arguments)


def _is_plain(value: Any) -> bool:
    """Say whether a value's `repr` is the same in every process, which a function's is not."""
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
    """List an operation's parameters, without its jaxprs."""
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
    jaxpr = getattr(closed, "jaxpr", closed)
    numbering: dict[Any, int] = {}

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
