"""Let any parameter of any model vary in time, by a yearly curve and by a drift.

Both are tables of shifts, at the paths ``seasonal.PATH`` and ``drift.PATH``. They are parameters of
a subclass that is made on first use, so every tool and every file takes them as it takes the rest.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxmal.core.as_data import as_data
from jaxmal.core.copies import replaced
from jaxmal.core.declarations import Parameter, Range, declarations, parameter
from jaxmal.core.dependence import depends
from jaxmal.core.derived import as_y, events_of, initial_states, lags_of
from jaxmal.core.editing import Structure, abstract_model, structure_of
from jaxmal.core.equations import Equations
from jaxmal.core.events import Trigger
from jaxmal.core.flows import Named, align
from jaxmal.core.paths import find_declared, numbers_of, with_numbers
from jaxmal.core.schedules import Piece, Schedule
from jaxmal.core.table import Table
from jaxmal.errors import InputError

M = TypeVar("M", bound=Equations)
KINDS = {"seasonal": "A yearly curve in", "drift": "A course through time in"}


def shift(value: Any, by: Any, allowed: Range) -> Any:
    """Shift `value` on a scale that keeps it within the `allowed` range.

    That scale is the log-odds for a range with two finite ends, the logarithm of the distance from the
    end for a range with one, and the value itself for a range with none.
    """
    lower, upper = allowed.lower, allowed.upper
    if math.isfinite(upper - lower):
        odds = (value - lower) * jnp.exp(by)
        return lower + (upper - lower) * odds / (odds + upper - value)
    end = lower if math.isfinite(lower) else upper
    return end + (value - end) * jnp.exp(by) if math.isfinite(end) else value + by


def varied(model: Any) -> tuple[str, ...]:
    """Return the paths of the parameters that have time-varying effects."""
    return getattr(model, "_varied", ())


def _shifted(model: M, shifts: Callable[[str], Array]) -> M:
    """Copy the model with each time-varying effect at the value that `shifts` gives for its path."""
    fields = {}
    for path in varied(model):
        declared = declarations(type(model))[path]
        leaf = getattr(model, declared.name)
        by = align(sum(shifts(f"{kind}.{path}") for kind in KINDS), numbers_of(leaf).shape, path)
        moved = shift(numbers_of(leaf), by, declared.range)
        fields[declared.name] = with_numbers(leaf, moved)
    return replaced(model, **fields)


def _tables(model: Equations) -> dict[str, Table]:
    """Return the table of each time-varying effect, by its path, on the model's clock."""
    paths = [f"{kind}.{path}" for path in varied(model) for kind in KINDS]
    declared = declarations(type(model))
    return {path: getattr(model, declared[path].name)._on(model._clock) for path in paths}


class _Following(Schedule):
    """A schedule that a varying parameter reaches, which is made anew at each time."""

    usual: Schedule
    remade: Callable[[Any, Any], Schedule] = eqx.field(static=True)

    def knots(self, start: float, end: float) -> Float[np.ndarray, " knots"]:
        return self.usual.knots(start, end)

    def switches(self) -> Float[Array, "..."]:
        return self.usual.switches()

    def opening(self) -> PyTree:
        return self.usual.opening()

    def _rules(self) -> dict[str, Any]:
        return self.usual._rules()

    def piece(self, within: Float[Array, ""], passed: Bool[Array, "..."]) -> Piece:
        return lambda t: self.remade(within, t).piece(within, passed)(t)


@functools.lru_cache(maxsize=64)
def _reached(structure: Structure) -> frozenset[str]:
    """Name the schedules that time-varying effects reach.

    An effect that would move the time of a schedule, a lag or an event is refused.
    """

    def uses(by: Array, unshifted: Any) -> Any:
        model = _shifted(unshifted, lambda _: by)
        y = as_y(unshifted, initial_states(unshifted))
        schedules = dict(unshifted._plain.schedules(model))
        events = events_of(model).values()
        return schedules, (
            [schedule.switches() for schedule in schedules.values()],
            [(lag.value, lag.delay) for lag in lags_of(model, initial_states(unshifted)).values()],
            [
                event.condition(y) if isinstance(event, Trigger) else (event.time, event.share)
                for event in events
            ],
        )

    abstract = abstract_model(structure)
    schedules, others = depends(uses, 0.0, abstract)
    if any(jax.tree.leaves(others)):
        raise InputError(
            f"{' or '.join(varied(abstract))} sets the time of a schedule, a lag or an event, so it "
            "cannot vary in time. Choose a parameter of a rate."
        )
    return frozenset(name for name, schedule in schedules.items() if any(jax.tree.leaves(schedule)))


@functools.cache
def _subclass(plain: Any, paths: tuple[str, ...]) -> Any:
    """Make the subclass of `plain` that has a seasonal effect and a drift for each of `paths`."""

    def initial(self: Any) -> Any:
        return plain.initial(_shifted(self, lambda path: _tables(self)[path](as_data(self.start))))

    def schedules(self: Any) -> dict[str, Schedule]:
        def remade(name: str, within: Array, t: Array) -> Schedule:
            now = _shifted(self, lambda path: tables[path].piece(within, jnp.zeros(0, bool))(t))
            return plain.schedules(now)[name]._on(self._clock)

        usual = dict(plain.schedules(self))
        tables = _tables(self)
        following = {
            k: _Following(usual[k], functools.partial(remade, k))
            for k in _reached(structure_of(self))
        }
        return usual | following | tables

    def flows(self: Any, y: Named, now: Named) -> Any:
        return plain.flows(_shifted(self, now.__getitem__), y, now)

    def outputs(self: Any, y: Named, now: Named) -> Any:
        return plain.outputs(_shifted(self, now.__getitem__), y, now)

    fields = {}
    for path in paths:
        declared = declarations(plain)[path]
        assert isinstance(declared, Parameter)
        for kind, doc in KINDS.items():
            fields[f"_{kind}_{declared.name}"] = parameter(
                0.0,
                f"{doc} {path}: a shift in its logarithm, or in its log-odds if it has two bounds",
                range="(-inf, inf)",
                source="a fit, or the user",
                path=f"{kind}.{path}",
                by=declared.by[:1] if declared.by[:1] == ("patch",) else (),
                timed=True,
            )
    body: dict[str, Any] = {
        method.__name__: method for method in (initial, schedules, flows, outputs)
    }
    body |= {"__annotations__": dict.fromkeys(fields, Table), "__module__": plain.__module__}
    return type(
        plain.__name__,
        (plain,),
        body | fields | {"name": plain.name, "_plain": plain, "_varied": paths},
    )


def with_time_varying(model: M, paths: Iterable[str]) -> M:
    """Give `model` a parameter for each of `paths` that is ``seasonal.PATH`` or ``drift.PATH``."""
    wanted = set(varied(model))
    declared = declarations(type(model))
    for path in paths:
        kind, _, rest = str(path).partition(".")
        if (
            kind not in KINDS
            or not rest
            or any(f"{path}.".startswith(f"{stem}.") for stem in declared)
        ):
            continue
        target = find_declared(model, rest)
        if not isinstance(target, Parameter) or target.whole or target.is_date or target.is_module:
            raise InputError(
                f"{target.path} is a setting, a date, a whole number or a module, so it cannot vary in time."
            )
        if getattr(model, target.name) is None:
            raise InputError(f"{target.path} has no value here. Set one first.")
        wanted.add(target.path)
    if wanted == set(varied(model)):
        return model
    subclass = _subclass(getattr(model, "_plain", type(model)), tuple(sorted(wanted)))
    fields: Mapping[str, Any] = {
        field.name: getattr(model, field.name) for field in dataclasses.fields(model)
    }
    extended = subclass(**fields)  # type: ignore[operator]
    _reached(structure_of(extended))
    return extended
