"""The door that every tool takes a model through."""

import hashlib
from typing import Any, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from jaxmal.core import audit
from jaxmal.core.derived import as_y, horizon, initial_states, present_flows, present_inputs
from jaxmal.core.editing import replaced
from jaxmal.core.model import Model
from jaxmal.core.values import is_traced
from jaxmal.engine.backends.batch_last import Lane, each, first_lane
from jaxmal.engine.backends.cpu import essentials
from jaxmal.errors import InputError

M = TypeVar("M", bound=Model)
_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_conditions = jax.jit(audit.conditions)


def admit(model: M, may_be_traced: bool = False) -> M:
    """`model`, checked, and stamped with its equations as they are now.

    Kernels are kept by a model's structure. The stamp is part of that, so a notebook that changes
    a global which the model reads gets new kernels. The models that ship read none, and their
    tests do the checking.
    """
    if not isinstance(model, Model):
        is_class = isinstance(model, type)
        made = f"{model.__name__}()" if is_class else "jm.load(...)"  # type: ignore[attr-defined]
        raise InputError(
            f"This {'class' if is_class else type(model).__name__} is no model. Make one with {made}."
        )
    if is_traced(model) and not may_be_traced:
        raise InputError("Under jit, vmap or grad, use jm.evaluate, jm.solve or jm.threshold.")
    return model if type(model).__module__.startswith("jaxmal.") else audited(model)


def audited(model: M) -> M:
    stamp, plain = hashlib.sha256(), essentials(model)
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf), float), plain)
    try:
        traced = jax.make_jaxpr(lambda model: _statements(model, stamp))(like)
    except _TRACING_ERRORS as error:
        raise InputError(
            f"{model.name} uses a parameter, a state or the time as a plain number. Use jax.numpy "
            "in place of numpy or math, jnp.where in place of an if, and a schedule for a change "
            "in time. The error above shows the line."
        ) from error
    _digest(traced, stamp)
    model = replaced(model, _equations=stamp.hexdigest())
    if not is_traced(model):
        for rule, holds in _conditions(essentials(model)).items():
            if not is_traced(holds) and not holds:
                raise InputError(rule)
    return model


def _statements(model: Model, stamp: Any) -> Any:
    """Check all that a model states. Give its numbers, and add the rest to `stamp`."""
    states, schedules, t = initial_states(model), model.schedules(), jnp.asarray(model.start)
    audit.check_schedules(schedules)
    lags = model.lags(y := as_y(model, states))
    audit.check_distinct({"the time": ["t"], "a schedule": schedules, "a lag": lags})
    flows, outputs = (
        present_flows(model, states, t),
        model.outputs(y, present_inputs(model, states, t, False)),
    )
    audit.check_flows(model, flows, states)
    audit.check_distinct(
        {
            "a column of every trajectory": ["time", "population", *{"patch", *model.axes()}],
            "a compartment": model.compartments,
            "a state": set(states) - set(model.compartments),
            "an output": outputs,
            "a counter": {name for flow in flows for name in flow.counters},
        }
    )
    if lags:
        _check_delays(model, states)
    said = (
        [(f.source, f.destination, f.count, f.across, list(f.route or ())) for f in flows],
        [
            (name, each.knots(model.start, horizon(model)).tolist())
            for name, each in schedules.items()
        ],
        [(name, lag.longest) for name, lag in lags.items()],
        [(name, repr(each), hash(each.read.__code__)) for name, each in model.outcomes().items()],
        [*states, *outputs, model.axes()],
    )
    stamp.update(repr(said).encode())
    numbers = (
        [(flow.rate, flow.route) for flow in flows],
        [(each(t), each.switches()) for each in schedules.values()],
        [(lag.value, lag.delay) for lag in lags.values()],
    )
    return numbers, states, dict(outputs), dict(model.constraints())


def _check_delays(model: Model, states: Any) -> None:
    lanes = {name: Lane(value[..., None]) for name, value in states.items()}
    delays = each(lambda y: {k: lag.delay for k, lag in model.lags(as_y(model, y)).items()}, lanes)
    for name, delay in delays.items():
        if first_lane(delay) is not None or jnp.ndim(delay):
            raise InputError(
                f"The delay of '{name}' has to be one number that no state changes. "
                "For several delays, give a lag for each."
            )


def _is_plain(value: Any) -> bool:
    """Whether it is written the same way each time, which a function, say, is not."""
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | np.dtype | np.generic | None)


def _digest(closed: Any, stamp: Any) -> None:
    """Add a jaxpr's operations, wiring and constants to `stamp`. Printing one is slow, and omits arrays."""
    jaxpr, numbering = getattr(closed, "jaxpr", closed), dict[Any, int]()

    def constant(value: Any) -> bytes:
        return b"" if is_traced(value) else np.asarray(value).tobytes()

    def name(atom: Any) -> Any:
        if isinstance(atom, jax.extend.core.Literal):
            return constant(atom.val)
        return numbering.setdefault(atom, len(numbering))

    lines: list[Any] = [*map(name, jaxpr.invars), *map(name, jaxpr.constvars)]
    lines += map(constant, getattr(closed, "consts", ()))
    for equation in jaxpr.eqns:
        plain = [value for value in equation.params.values() if _is_plain(value)]
        lines += equation.primitive.name, plain, *map(name, [*equation.invars, *equation.outvars])
        for inner in jax.tree.leaves(list(equation.params.values())):
            if isinstance(inner, jax.extend.core.Jaxpr | jax.extend.core.ClosedJaxpr):
                _digest(inner, stamp)
    stamp.update(repr([*lines, *map(name, jaxpr.outvars)]).encode())
