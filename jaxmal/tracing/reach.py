"""What depends on what in a model. The trace can show too much dependence, but never too little."""

import dataclasses

import jax
from jaxtyping import PyTree

from jaxmal import cache
from jaxmal.core.editing import Structure, sized_for, structure_of
from jaxmal.core.equations import Equations
from jaxmal.core.fallback import or_plainly
from jaxmal.core.paths import resolve
from jaxmal.errors import InputError
from jaxmal.tracing.jaxprs import dependent
from jaxmal.tracing.trace import Trace, everywhere, trace_of


@dataclasses.dataclass(frozen=True)
class Reach:
    """What one parameter acts through.

    It acts from the start if it reaches the initial state, a flow, a lag or a trigger directly, or
    the opening value of a schedule. Otherwise it acts from the first switch of what it acts through.
    """

    from_start: bool
    #: The names of schedules and transfers.
    through: tuple[str, ...]
    moves_switches: bool


def _any(*trees: PyTree) -> bool:
    return any(jax.tree.leaves(trees))


def reach(model: Equations, path: str) -> Reach:
    """Find what the parameter at `path` acts through. All elements of an array count as one."""
    structure = structure_of(sized_for(model, path, 0))
    field = resolve(model, path).parameter.name
    from_start, through, moves_switches = cache.remembered(_reach, structure, field)
    return Reach(from_start, tuple(through), moves_switches)


def _reach(structure: Structure, field: str) -> tuple[bool, tuple[str, ...], bool]:
    """Compute the fields of a `Reach`. If jaxprs cannot be read, the parameter may reach anything."""
    trace = trace_of(structure)
    names = (*trace.setup.results.schedules, *trace.setup.results.transfer_times)
    return or_plainly(lambda: _followed(trace, field), lambda: (True, names, True))


def _followed(trace: Trace, field: str) -> tuple[bool, tuple[str, ...], bool]:
    """Compute the fields of a `Reach` by following the parameter in `field` through the trace."""
    marked = [key[0].name == field for key, _ in jax.tree.leaves_with_path(trace.model)]
    setup = trace.setup.follow(dependent, marked, False, False)
    # Nothing else is marked in the later stages, so that only direct uses show there.
    watched = trace.watched.follow(
        dependent, marked, everywhere(trace.watched.arguments[1:], False)
    )
    dynamics = trace.dynamics.follow(
        dependent, marked, everywhere(trace.dynamics.arguments[1:], False)
    )
    flow_count = len(trace.flows) - len(setup.transfer_times)
    from_start = _any(
        setup.states, setup.openings, watched, dynamics.rates[:flow_count], dynamics.routes
    )
    through = [
        name for name in setup.schedules if _any(setup.schedules[name], setup.scheduled[name])
    ]
    through += [
        name for name, time in setup.transfer_times.items() if time or setup.transfer_shares[name]
    ]
    return from_start, tuple(through), _any(setup.switches, setup.transfer_times, watched.delays)


def check_dependence(trace: Trace) -> None:
    """Refuse a delay that changes during a run, and stiff states on which other states act."""
    model, states, scheduled, happened, lagged, _ = trace.dynamics.arguments
    unmarked = everywhere(model, False)
    stiff = trace.stiff
    varying = everywhere((states, scheduled), True), True
    for name, varies in trace.watched.follow(dependent, unmarked, varying).delays.items():
        if varies or trace.watched.results.delays[name].shape:
            raise InputError(
                f"The delay of '{name}' has to be one number that no state changes, nor the time. "
                "For several delays, give a lag for each."
            )
    others = {name: name not in stiff for name in states}
    inputs = everywhere((scheduled, happened), False), everywhere(lagged, True), False
    changes = trace.dynamics.follow(dependent, unmarked, others, inputs).changes if stiff else {}
    if coupled := [name for name in stiff if changes[name]]:
        raise InputError(
            f"{', '.join(stiff)} take short steps by themselves, so no other state can act on "
            f"{coupled[0]}. Use parameters and schedules in its flows."
        )
