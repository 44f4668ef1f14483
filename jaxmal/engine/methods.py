"""How one step is taken, and the methods to try in turn until a solve passes its check."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmal.core.as_data import as_data
from jaxmal.core.changes import rates_of_change
from jaxmal.core.derived import LARGE_STATE, horizon, state_size
from jaxmal.core.equations import Equations
from jaxmal.core.flows import Arrays, Flow
from jaxmal.core.solvers import METHODS
from jaxmal.engine.history import Parabola
from jaxmal.engine.mesh import Index
from jaxmal.engine.system import Inputs, System, SystemState, Time
from jaxmal.tracing.outline import outline

# Carpenter and Kennedy's five-stage, fourth-order scheme, a row a stage: A, B, c.
# fmt: off
_STAGES = np.array([
    [0.0, 1432997174477 / 9575080441755, 0.0],
    [-567301805773 / 1357537059087, 5161836677717 / 13612068292357, 1432997174477 / 9575080441755],
    [-2404267990393 / 2016746695238, 1720146321549 / 2090206949498, 2526269341429 / 6820363962896],
    [-3550918686646 / 2091501179385, 3134564353537 / 4481467310338, 2006345519317 / 3224310063776],
    [-1275806237668 / 842570457699, 2277821191437 / 14882151754819, 2802321613138 / 2924317926251],
])
# fmt: on
#: The stiff method factors a dense Jacobian, so a larger model gets more steps instead.
_LARGEST_STIFF_FALLBACK = 300
#: The most intervals of a run with delays that a pure function tries at 64 times the steps.
_SHORT_RUN = 128


def runge_kutta(
    field: Callable[[Time, PyTree, PyTree], PyTree],
    total: Callable[[PyTree], PyTree],
    span: tuple[Time, Time],
    y: PyTree,
) -> tuple[PyTree, PyTree]:
    """Take one step of a fourth-order method in two registers. Also return what its last stage added.

    Its stages are alike, so they loop and the model is compiled once, not once a stage. It is
    stable up to 4.6 for rate times step, where the classic method stops at 2.8. `field` is also
    given ``total(y)``, which as a part of the loop's state is computed once and not in each use.
    """
    begin, end = span
    length = end - begin

    def stage(registers: PyTree, row: Float[Array | np.ndarray, "3"]) -> tuple[PyTree, None]:
        y, slope, summed = registers
        # The scheme's A, B and c.
        kept, weight, time_share = row[0], row[1], row[2]
        fresh = field(begin + time_share * length, y, summed)
        slope = jax.tree.map(lambda s, f: kept.astype(s.dtype) * s + f, slope, fresh)
        y = jax.tree.map(lambda v, s: v + (weight * length).astype(s.dtype) * s, y, slope)
        return (y, slope, total(y)), None

    (y, slope, _), _ = jax.lax.scan(stage, (y, jax.tree.map(jnp.zeros_like, y), total(y)), _STAGES)
    return y, jax.tree.map(lambda s: (_STAGES[-1, 1] * length).astype(s.dtype) * s, slope)


@dataclasses.dataclass(frozen=True)
class Method:
    """A way to solve. The answer takes twice `refinement` steps an interval, and its check half that.

    Attributes:
        solver: As ``solver.method``.
        cells_per_unit: How many intervals of the mesh fill a unit of time.
        gain: How many times larger than the answer's error its difference from the check is taken to be.
        derivatives: ``"forward"`` or ``"reverse"`` if they are to be taken.
        known_lengths: Whether to compile again for each span of the mesh, so that the host need
            not ask after each step whether it was the last.
        max_refinement: If not 0, one kernel serves every refinement up to this, and is told which.
        traced_refinement: Within such a kernel, the one that it was told.
        tallies: Whether outcomes are summed on the way, where they can be, and no rows are saved.
        stacks_routes: As in `rates_of_change`.
    """

    solver: Any
    cells_per_unit: float
    tolerance: float
    gain: float
    refinement: int = 1
    precision: str = "float64"
    derivatives: str = ""
    cuts_pulses: bool = False
    known_lengths: bool = False
    tallies: bool = False
    stacks_routes: bool = True
    max_refinement: int = 0
    traced_refinement: Int[Array, ""] | None = dataclasses.field(default=None, compare=False)
    #: Whether triggers fire within a step, and not at its end.
    locates_triggers: ClassVar[bool] = True

    @property
    def reversible(self) -> bool:
        return self.derivatives == "reverse"

    @property
    def present_refinement(self) -> int | Int[Array, ""]:
        """The refinement to solve at. It is data, unless loops need their lengths."""
        if self.traced_refinement is not None:
            return self.traced_refinement
        return self.refinement if self.known_lengths else as_data(self.refinement)

    def steps_in_a_run(self, model: Equations) -> float:
        """Estimate how many steps the answer and its check take together."""
        return 3 * self.refinement * self.cells_per_unit * (horizon(model) - model.start)

    def step(
        self,
        system: System,
        inputs: Inputs,
        span: tuple[Time, Time],
        y: SystemState,
        steps: int | Index,
        seed: Index,
    ) -> tuple[SystemState, Bool[Array, ""]]:
        """Step across `span`, one of `steps` in its interval. Return the new `y`, and whether it is sound."""
        field = functools.partial(system.vector_field, inputs)
        if self.solver != "fixed":
            from jaxmal.engine import diffrax_step

            # Local errors add up over a run, so each is held far below the tolerance on the
            # result. It falls with the step as a fixed step's would, so the check's is looser.
            local_tolerance = (
                max(1e-4 * self.tolerance, 1e-13) * (2 * self.present_refinement / steps) ** 4
            )
            return diffrax_step.step(
                self.solver, field, *span, y, local_tolerance, self.derivatives
            )
        stiff = self.stiff_parabolas(system, inputs, span, y[0])

        def without_stiff(y: SystemState) -> SystemState:
            return {name: state for name, state in y[0].items() if name not in stiff}, *y[1:]

        def nonstiff_field(t: Time, others: SystemState, population: Array) -> SystemState:
            stiff_now = {
                name: parabola.at(t)[0].astype(y[0][name].dtype) for name, parabola in stiff.items()
            }
            return without_stiff(field(t, (others[0] | stiff_now, *others[1:]), population))

        after, last_stage = runge_kutta(
            nonstiff_field, lambda y: system.population(y[0]), span, without_stiff(y)
        )
        after[0].update(
            {k: parabola.closing.astype(y[0][k].dtype) for k, parabola in stiff.items()}
        )
        # Near 3.7 for rate times step, one step and two half steps drain a compartment alike, to 3%
        # in place of 2.4%, and would pass the check. There the last stage dwarfs what is left.
        negligible = self.tolerance * system.population(system.initial)
        excess = (
            abs(last_stage[0][name]) - 16 * abs(after[0][name]) for name in system.compartments
        )
        return after, jnp.max(functools.reduce(jnp.maximum, excess) - 16 * negligible) <= 0

    def stiff_parabolas(
        self, system: System, inputs: Inputs, span: tuple[Time, Time], states: Arrays
    ) -> dict[str, Parabola]:
        """Solve the stiff states across `span` in substeps. The other states read them as parabolas.

        The check has as many substeps in a step as the answer, so it sees their error too.
        """
        if not system.stiff:
            return {}
        # Refinement has to shorten them as well, in case the model's rate is too low a bound.
        count = math.ceil(system.stiffest_rate / (4 * self.cells_per_unit * self.refinement**0.5))
        begin, end = span
        opening = {name: states[name] for name in system.stiff}
        # No lag acts on these states, so none is worked out.
        unread = {name: jnp.zeros(jnp.shape(lag.value)) for name, lag in system.lags.items()}
        inputs = inputs._replace(pasts=dict.fromkeys(unread, lambda t, present: present))

        def field(t: Time, y: tuple[Arrays, Arrays], _: None) -> tuple[Arrays, Arrays]:
            flows = system.flows(inputs, t, states | y[0], None, unread)
            stiff_flows = [
                f for f in flows if not opening.keys().isdisjoint({f.destination, *f.sources})
            ]
            return rates_of_change(stiff_flows, y[0], system.axes)[0], y[0]

        def substep(y: tuple[Arrays, Arrays], share: Array) -> tuple[tuple[Arrays, Arrays], None]:
            start = begin + (end - begin) * share
            subspan = start, start + (end - begin) / count
            after, _ = runge_kutta(field, lambda _: None, subspan, y)
            return after, None

        first = opening, jax.tree.map(jnp.zeros_like, opening)
        closing, integrals = jax.lax.scan(substep, first, np.arange(count) / count)[0]
        return {k: Parabola.through(*span, v, integrals[k], closing[k]) for k, v in opening.items()}

    def transferred(
        self, system: System, flows: Sequence[Flow], states: Arrays, seed: Index
    ) -> tuple[Arrays, Arrays]:
        """Compute what `flows` add to the states and counters in one unit of time."""
        return system.changes(flows, states)


def fallback_methods(
    model: Equations, refinement: int = 1, derivatives: str = ""
) -> Iterator[Method]:
    """Yield the methods to try in turn, from `refinement` times the model's usual steps."""
    chosen = model.solver_method
    features = outline(model)
    # Histories are kept, and triggers looked for, at the ends of steps, whatever lies between.
    needs_steps = features.has_lags or features.has_triggers

    def method(solver: Any, factor: int = 1, precision: str = "float64") -> Method:
        cells = model.solver_steps_per_year / model._clock.year / 2
        steps = refinement * factor
        if solver == "fixed":
            # Halving the step cuts a fourth-order error 16-fold, so the answer is off by a 15th
            # of the difference. An 8th leaves room for steps that are not yet that small.
            if model._is_smooth:
                gain = 8.0
            else:
                gain = 1.0
                steps = 2 * steps
        elif _is_adaptive(solver):
            # A history blurs whatever is faster than a step, and that error falls unevenly.
            gain = 0.25 if features.has_lags else 1.0
            if not needs_steps:
                cells = 1 / model._clock.period
                steps = 1
        else:
            gain = 0.5
        return Method(
            solver,
            cells_per_unit=cells,
            tolerance=model.solver_tolerance,
            gain=gain,
            refinement=steps,
            precision=precision,
            derivatives=derivatives,
            cuts_pulses=bool(derivatives),
        )

    # More steps would only add rounding error in float32, and a root needs more digits.
    in_float32 = chosen == "fixed" and not features.has_triggers
    yield method(chosen, 1, model.solver_precision if in_float32 else "float64")
    if needs_steps or not _is_adaptive(chosen):
        yield from (method(chosen, factor) for factor in (4, 16))
    if chosen != "stiff":
        if state_size(model) <= _LARGEST_STIFF_FALLBACK:
            yield method("stiff", 4 if needs_steps else 1)
        else:
            yield method("fixed", 64)


def fine_fallback_methods(
    model: Equations, refinement: int = 1, derivatives: str = ""
) -> list[Method]:
    """List the `fallback_methods`, with smaller increases of the steps for a large model, in one kernel."""
    first, *later = fallback_methods(model, refinement, derivatives)
    if state_size(model) <= LARGE_STATE or first.solver != "fixed":
        return [first, *later]
    max_refinement = 8 * first.refinement
    refinements = (k * first.refinement for k in (1, 2, 4, 8))
    later = [m for m in later if m.refinement > max_refinement or m.precision != first.precision]
    return [
        dataclasses.replace(first, refinement=k, max_refinement=max_refinement) for k in refinements
    ] + later


class Tier(NamedTuple):
    """The refinements that a pure function tries in turn with one copy of its code."""

    method: Method
    refinements: tuple[int, ...]


def _factors(model: Equations, first: Method) -> tuple[int, ...]:
    if outline(model).has_lags:
        # A history grows with the steps, so the work grows with their square.
        is_short = first.cells_per_unit * (horizon(model) - model.start) <= _SHORT_RUN
        return (1, 4, 16, 64) if is_short else (1, 4, 16)
    is_quick = first.solver == "fixed" and state_size(model) <= _LARGEST_STIFF_FALLBACK
    return (1, 4, 16, 64, 256) if is_quick else (1, 4, 16, 64)


def tiers(
    model: Equations, refinement: int, derivatives: str, adapted: Callable[[Method], Method]
) -> list[Tier]:
    """List the tiers that a pure function tries. All are compiled, so they keep to one solver."""
    first = dataclasses.replace(
        next(fallback_methods(model, refinement, derivatives)), cuts_pulses=True
    )
    features = outline(model)
    if _is_adaptive(first.solver) and not (features.has_lags or features.has_triggers):
        return [Tier(adapted(first), (first.refinement,))]
    refinements = tuple(first.refinement * factor for factor in _factors(model, first))
    refinable = dataclasses.replace(first, max_refinement=refinements[-1], precision="float64")
    first = adapted(first)
    # These would slow the first try: a history long enough for the last, a loop of unknown length
    # on a GPU, or float64 in place of float32.
    if features.has_lags or first.known_lengths or first.precision != refinable.precision:
        return [Tier(first, refinements[:1]), Tier(refinable, refinements[1:])]
    return [Tier(refinable, refinements)]


def _is_adaptive(solver: Any) -> bool:
    if solver in METHODS:
        return solver != "fixed"
    # Only now, since Diffrax is slow to import.
    from jaxmal.engine import diffrax_step

    return diffrax_step.is_adaptive(solver)
