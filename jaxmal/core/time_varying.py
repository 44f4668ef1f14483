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
from jaxtyping import Array, Bool, Float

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
    """Add to the log-odds between a range's two ends, to the logarithm from one, or to the value."""
    lower, upper = allowed.lower, allowed.upper
    if math.isfinite(upper - lower):
        odds = (value - lower) * jnp.exp(by)
        return lower + (upper - lower) * odds / (odds + upper - value)
    end = lower if math.isfinite(lower) else upper
    return end + (value - end) * jnp.exp(by) if math.isfinite(end) else value + by


def varied(model: Any) -> tuple[str, ...]:
    """The paths of the parameters that have courses."""
    return getattr(model, "_varied", ())


def _shifted(model: M, shifts: Callable[[str], Array]) -> M:
    """The model as it is where each course, by its path, has the value that `shifts` gives."""
    fields = {}
    for path in varied(model):
        each = declarations(type(model))[path]
        leaf = getattr(model, each.name)
        by = align(sum(shifts(f"{kind}.{path}") for kind in KINDS), numbers_of(leaf).shape, path)
        moved = shift(numbers_of(leaf), by, each.range)
        fields[each.name] = with_numbers(leaf, moved)
    return replaced(model, **fields)


def _tables(model: Equations) -> dict[str, Table]:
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

    def opening(self) -> Any:
        return self.usual.opening()

    def _rules(self) -> dict[str, Any]:
        return self.usual._rules()

    def piece(self, within: Float[Array, ""], passed: Bool[Array, "..."]) -> Piece:
        return lambda t: self.remade(within, t).piece(within, passed)(t)


@functools.lru_cache(maxsize=64)
def _reached(structure: Structure) -> frozenset[str]:
    """Those that courses reach. A course that would move a time, a lag or an event is refused."""

    def uses(by: Array, held: Any) -> Any:
        model, y = _shifted(held, lambda _: by), as_y(held, initial_states(held))
        schedules = dict(held._plain.schedules(model))
        events = events_of(model).values()
        return schedules, (
            [each.switches() for each in schedules.values()],
            [(lag.value, lag.delay) for lag in lags_of(model, initial_states(held)).values()],
            [e.condition(y) if isinstance(e, Trigger) else (e.time, e.share) for e in events],
        )

    like = abstract_model(structure)
    schedules, others = depends(uses, 0.0, like)
    if any(jax.tree.leaves(others)):
        raise InputError(
            f"{' or '.join(varied(like))} sets the time of a schedule, a lag or an event, so it "
            "cannot vary in time. Choose a parameter of a rate."
        )
    return frozenset(name for name, each in schedules.items() if any(jax.tree.leaves(each)))


@functools.cache
def _subclass(plain: Any, paths: tuple[str, ...]) -> Any:
    def initial(self: Any) -> Any:
        return plain.initial(_shifted(self, lambda path: _tables(self)[path](as_data(self.start))))

    def schedules(self: Any) -> dict[str, Schedule]:
        def remade(name: str, within: Array, t: Array) -> Schedule:
            now = _shifted(self, lambda path: tables[path].piece(within, jnp.zeros(0, bool))(t))
            return plain.schedules(now)[name]._on(self._clock)

        usual, tables = dict(plain.schedules(self)), _tables(self)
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
        each = declarations(plain)[path]
        assert isinstance(each, Parameter)
        for kind, doc in KINDS.items():
            fields[f"_{kind}_{each.name}"] = parameter(
                0.0,
                f"{doc} {path}: a shift in its logarithm, or in its log-odds if it has two bounds",
                range="(-inf, inf)",
                source="a fit, or the user",
                path=f"{kind}.{path}",
                by=each.by[:1] if each.by[:1] == ("patch",) else (),
                timed=True,
            )
    body: dict[str, Any] = {each.__name__: each for each in (initial, schedules, flows, outputs)}
    body |= {"__annotations__": dict.fromkeys(fields, Table), "__module__": plain.__module__}
    return type(
        plain.__name__,
        (plain,),
        body | fields | {"name": plain.name, "_plain": plain, "_varied": paths},
    )


def with_time_varying(model: M, paths: Iterable[str]) -> M:
    """`model`, with room for each of `paths` that is ``seasonal.PATH`` or ``drift.PATH``."""
    wanted, declared = set(varied(model)), declarations(type(model))
    for path in paths:
        kind, _, rest = str(path).partition(".")
        if (
            kind not in KINDS
            or not rest
            or any(f"{path}.".startswith(f"{own}.") for own in declared)
        ):
            continue
        each = find_declared(model, rest)
        if not isinstance(each, Parameter) or each.whole or each.is_date or each.is_module:
            raise InputError(
                f"{each.path} is a setting, a date, a whole number or a module, so it cannot vary in time."
            )
        if getattr(model, each.name) is None:
            raise InputError(f"{each.path} has no value here. Set one first.")
        wanted.add(each.path)
    if wanted == set(varied(model)):
        return model
    kind = _subclass(getattr(model, "_plain", type(model)), tuple(sorted(wanted)))
    held: Mapping[str, Any] = {
        each.name: getattr(model, each.name) for each in dataclasses.fields(model)
    }
    wider = kind(**held)  # type: ignore[operator]
    _reached(structure_of(wider))
    return wider
