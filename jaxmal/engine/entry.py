"""The checks that every tool makes of a model before it solves it."""

from typing import TypeVar

import jax

from jaxmal.core.conditions import conditions
from jaxmal.core.copies import replaced
from jaxmal.core.editing import abstract_model, kernel_model, structure_of, with_modules
from jaxmal.core.fallback import or_plainly
from jaxmal.core.model import Model
from jaxmal.core.values import is_traced
from jaxmal.core.weights import packed
from jaxmal.engine.backends.kernel import compiled
from jaxmal.engine.jax_state import check_jax
from jaxmal.errors import InputError, warn
from jaxmal.tracing.abilities import check_answers
from jaxmal.tracing.alignment import check_alignment
from jaxmal.tracing.digest import digest
from jaxmal.tracing.reach import check_dependence
from jaxmal.tracing.smoothness import JUMPS, KINKED, SMOOTH, roughness
from jaxmal.tracing.trace import Trace, remember, trace_anew

M = TypeVar("M", bound=Model)
_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_roughness_of_passed: dict[tuple[type, str], int] = {}


def prepare(model: M, may_be_traced: bool = False) -> M:
    """`model`, checked, and stamped with its equations as they are now.

    Kernels are kept by a model's structure. The stamp is part of that, so a notebook that changes
    a global which the model reads gets new kernels. The models that ship read none, and their
    tests do the checking.
    """
    if not isinstance(model, Model):
        is_class = isinstance(model, type)
        remedy = f"{model.__name__}()" if is_class else "jm.load(...)"  # type: ignore[attr-defined]
        raise InputError(
            f"This {'class' if is_class else type(model).__name__} is no model. Make one with {remedy}."
        )
    check_jax()
    if is_traced(model) and not may_be_traced:
        raise InputError("Under jit, vmap or grad, use jm.evaluate, jm.solve or jm.threshold.")
    is_ours = type(model).__module__.startswith("jaxmal.") and not model._added_outcomes
    return model if is_ours else audited(with_modules(model, packed))


def _checked_roughness(trace: Trace, statements: str) -> int:
    """Make the checks that follow a trace, unless the same `statements` have passed before."""
    key = type(trace.model), statements
    if key not in _roughness_of_passed:
        or_plainly(lambda: check_dependence(trace), lambda: None)
        or_plainly(lambda: check_alignment(trace), lambda: None)
        # Rates that cannot be read are taken to bend, which makes the error check stricter.
        _roughness_of_passed[key] = or_plainly(lambda: roughness(trace), lambda: KINKED)
    return _roughness_of_passed[key]


def _check_conditions(model: Model) -> None:
    # Under a user's `jit`, even a concrete model's conditions would be traced.
    if is_traced(jax.device_put(0.0)):
        return
    for rule, holds in compiled(conditions, model)().items():
        if not holds:
            raise InputError(rule)
    check_answers(model)


def audited(model: M) -> M:
    try:
        trace = trace_anew(abstract_model(structure_of(model)))
        stamp = digest(trace)
    except _TRACING_ERRORS as error:
        raise InputError(
            f"{model.name} uses a parameter, a state or the time as a plain number. Use jax.numpy "
            "in place of numpy or math, jnp.where in place of an if on a parameter, a schedule for "
            "a change in time, and a jm.Trigger for one at a level."
        ) from error
    rough = _checked_roughness(trace, stamp.undated)
    if rough == JUMPS:
        warn(
            f"The rates of {model.name} compare or round a state or the time. Where that makes a "
            "rate jump, results can be off by more than solver.tolerance, and derivatives miss the "
            "jump. State it in events() as a jm.Trigger, or for a time as a schedule, and read it "
            "from `now`. For a cap, use jnp.minimum.",
            stacklevel=4,
        )
    model = replaced(model, _equations=stamp.whole, _is_smooth=rough == SMOOTH)
    remember(model, trace)
    if not is_traced(model):
        _check_conditions(model)
    for outcome in model._outcomes().values():
        outcome._check(kernel_model(model))
    return model
