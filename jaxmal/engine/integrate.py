"""The stepping loop, for one point. Each interval of the mesh is crossed in equal steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from jaxmal.core.as_data import rounded_up
from jaxmal.core.derived import transfer_flows
from jaxmal.core.flows import Arrays
from jaxmal.core.schedules import SAME_TIME, Piece
from jaxmal.engine.adjoint import Tape, reversible_loop, tape_sizes
from jaxmal.engine.history import History, Parabola
from jaxmal.engine.mesh import Index, Interval, Mesh, put
from jaxmal.engine.methods import Method
from jaxmal.engine.system import Inputs, System, SystemState, Time
from jaxmal.engine.tally import Sums, Tally
from jaxmal.engine.triggers import Margins, first_firing

#: The refinement of a tool's gradient at its first try.
_USUAL_REFINEMENT = 2
#: And at its last.
_MOST_REFINEMENT = 128
_LEAST_INTERVALS_ON_TAPE = 256


class Watch(NamedTuple):
    """What a model with triggers has to remember.

    A firing cuts a step short. The rest of its interval takes all its steps anew, so that the
    check halves those too, and the run falls behind the loop's own count.
    """

    #: For each trigger, whether its condition has been at or below zero.
    armed: Arrays
    #: The number of the next step.
    step: Index
    #: The time of the last firing, and the number of its interval.
    fired: tuple[Time, Index]


class State(NamedTuple):
    """All that one step hands to the next."""

    states: Arrays
    #: Since the last saved time, which keeps small counts exact beside a large total.
    counts: Arrays
    happened: Arrays
    history: History | None
    watch: Watch | None
    is_sound: Bool[Array, ""]

    def on_tape(self) -> "State":
        """Return the part that reverse mode keeps. A history is large, and a step changes one row."""
        return self._replace(history=self.history and self.history.about_to_go())

    def rewound(self, taped: "State") -> "State":
        if self.history is None or taped.history is None:
            return taped
        return taped._replace(history=self.history.rewound(taped.history))


#: A state's first three members at each saved time, and in one spare row; or their tally.
Saved = tuple[Arrays, Arrays, Arrays] | Sums


class Progress(NamedTuple):
    state: State
    saved: Saved


class Integrator:
    """Solves `system` on `mesh` in `steps` steps an interval, which may be traced.

    Attributes:
        firings: How many times triggers can fire. Each may cost the steps of one interval more.
    """

    def __init__(
        self,
        system: System,
        mesh: Mesh,
        method: Method,
        steps: int | Index,
        tally: Tally | None = None,
    ) -> None:
        self.system = system
        self.mesh = mesh
        self.method = method
        self.steps = steps
        self.tally = tally
        conditions = system.conditions(system.initial)
        trigger_count = sum(condition.size for condition in conditions.values())
        self.firings = trigger_count if method.locates_triggers else 0

    @property
    def intervals(self) -> int | Index:
        """How many the mesh has. It is data, unless loops need their lengths."""
        return self.mesh.size if self.method.known_lengths else self.mesh.traced_size

    def with_steps(self, steps: int | Index) -> "Integrator":
        return Integrator(self.system, self.mesh, self.method, steps, self.tally)

    def start(self, states: Arrays | None = None) -> Progress:
        system = self.system
        states = states or system.initial
        switches = system.switches()
        conditions = system.conditions(states)
        happened = {
            name: switches[name] < system.traced_start - SAME_TIME for name in system.transfers
        }
        history = None
        if system.lags:
            longest = max(lag.longest for lag in system.lags.values())
            intervals = self.mesh.most_intervals_within(longest) + self.firings
            rows = intervals * 2 * (self.method.max_refinement or self.method.refinement)
            history = History.before(system.traced_start, system.lagged(states), rows)
        watch = None
        if system.triggers:
            happened |= {name: jnp.zeros(level.shape, bool) for name, level in conditions.items()}
            armed = {name: level <= 0 for name, level in conditions.items()}
            watch = Watch(armed, jnp.zeros((), int), (jnp.zeros(()), jnp.full((), -1, int)))
        state = State(states, system.no_counts, happened, history, watch, jnp.asarray(True))
        if self.tally:
            return Progress(state, self.tally.start())
        rows = len(self.mesh.saved_times) + 1
        return Progress(
            state, jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *x.shape)), state[:3])
        )

    def advance(
        self, progress: Progress, first: int | Index, count: int | Index, last: int | Index
    ) -> Progress:
        """Take `count` steps from number `first`, and none in the interval `last` or after it.

        Both are multiples of the refinement. Where loops need their lengths, `count` is a plain integer.
        """
        has_known_length = self.method.known_lengths and isinstance(count, int)
        is_checkpointed = has_known_length and self.method.reversible
        # A checkpoint keeps the state at each turn. A history is large, so a turn then holds
        # several steps of one interval.
        is_grouped = is_checkpointed and self.system.lags and not self.firings
        size = self.method.refinement if is_grouped else 1

        def steps(number: Index, state: State) -> tuple[State, Index]:
            if size == 1:
                return self._step(number, last, state)
            state, rows = jax.lax.scan(
                lambda s, k: self._step(k, last, s), state, number + jnp.arange(size)
            )
            return state, rows[-1]

        def turn(number: Index, state: State, saved: Saved) -> tuple[State, Saved]:
            take = jax.checkpoint(steps, prevent_cse=False) if is_checkpointed else steps
            # A GPU would by default multiply float32 matrices with only three digits.
            with jax.default_matmul_precision("highest"):
                state, row = take(jnp.asarray(first + number * size, int), state)
            if self.tally and isinstance(saved, Sums):
                return state, self.tally.added(saved, row, state[:3])
            return state, jax.tree.map(lambda rows, new: put(rows, new, row), saved, state[:3])

        def advanced(progress: Progress, number: Index) -> Progress:
            return Progress(*turn(number, *progress))

        if has_known_length:
            # As rows of a scan, the numbers show what can be worked out before the loop.
            numbers = jnp.arange(count // size)
            return jax.lax.scan(lambda done, k: (advanced(done, k), None), progress, numbers)[0]
        if self.method.reversible:
            return Progress(*reversible_loop(turn, count, *progress, self._tape(progress.state)))
        return jax.lax.fori_loop(0, count, lambda k, done: advanced(done, k), progress)

    def _tape(self, state: State) -> Tape:
        method = self.method
        intervals = rounded_up(self.mesh.size + self.firings, _LEAST_INTERVALS_ON_TAPE)
        usual = (
            _USUAL_REFINEMENT
            if method.max_refinement
            else min(method.refinement, _USUAL_REFINEMENT)
        )
        most = max(method.max_refinement, method.refinement)
        # A history's size sets the kernel's refinement anyway. Any other kernel serves all that follow.
        most = most if self.system.lags else max(most, _MOST_REFINEMENT)
        entry = jax.eval_shape(State.on_tape, state)
        sizes = tape_sizes(entry, 2 * usual * intervals, 2 * most * intervals)
        return Tape(*sizes, State.on_tape, State.rewound)

    def _step(self, number: Index, last: int | Index, before: State) -> tuple[State, Index]:
        """Take step `number`. Return the state, and the row of the saved time that it leads to."""
        watch = before.watch if self.firings else None
        if watch is not None:
            number = watch.step
        steps = jnp.asarray(self.steps, int)
        interval = self.mesh.interval(jax.lax.div(number, steps))
        taken = jax.lax.rem(number, steps)
        origin = interval.begin
        opens = taken == 0
        if watch is not None:
            is_cut = watch.fired[1] == interval.number
            origin = jnp.where(is_cut, watch.fired[0], origin)
            opens = opens & ~is_cut
        begin, end = (origin + (interval.end - origin) * (k / steps) for k in (taken, taken + 1))
        counts = {
            k: jnp.where(opens & interval.opens_period, 0, v) for k, v in before.counts.items()
        }
        state = self._transfer(interval, before._replace(counts=counts))
        state, end, fired = self._cross(interval, (begin, end), number, state)
        if self.tally:
            # A row can be written again and again, but a sum takes each saved time once.
            closes = interval.closes_period & (taken + 1 == steps)
            return state, jnp.where(closes, interval.row, len(self.mesh.saved_times))
        if watch is None:
            return state, interval.row
        latest = jnp.where(fired, end, origin), jnp.where(fired, interval.number, watch.fired[1])
        following = jnp.where(fired, number - taken, number + 1)
        state = state._replace(watch=Watch(state.watch.armed, following, latest))  # type: ignore[union-attr]
        # The loop has turns to spare for triggers that did not fire.
        is_spare = interval.number >= last
        state = jax.tree.map(lambda old, new: jnp.where(is_spare, old, new), before, state)
        return state, jnp.where(is_spare, len(self.mesh.saved_times), interval.row)

    def _transfer(self, interval: Interval, state: State) -> State:
        """Apply the transfer that opens the interval, if one does and has not yet happened."""
        transfers = self.system.transfers
        if not transfers:
            return state
        due = {k: (self.mesh.places[k] == interval.number) & ~state.happened[k] for k in transfers}
        flows = transfer_flows(transfers, state.states, due)
        changes = self.method.transferred(self.system, flows, state.states, interval.number)
        states, counts = jax.tree.map(jnp.add, (state.states, state.counts), changes)
        happened = state.happened | {name: state.happened[name] | due[name] for name in due}
        return state._replace(states=states, counts=counts, happened=happened)

    def _inputs(
        self,
        interval: Interval,
        span: tuple[Time, Time],
        state: State,
        pieces: dict[str, Piece],
        latest: Arrays,
    ) -> Inputs:
        system = self.system
        history: Any = state.history
        pasts = {}
        for name, (causes, effects) in self.mesh.delayed.items():
            # The past is read between the last breakpoint that is felt by now, and the next.
            is_felt = effects <= interval.number
            side = (
                jnp.where(is_felt, causes, -1).max(),
                jnp.where(is_felt, self.mesh.traced_size, causes).min(),
            )
            pasts[name] = history.past(name, system.lags[name].delay, span, side, latest[name])
        return Inputs(pieces, pasts, state.happened)

    def _watched(self, watch: Watch, happened: Arrays, states: Arrays) -> tuple[Watch, Arrays]:
        """Arm the triggers after a step, and fire those that the method does not locate within it."""
        conditions = self.system.conditions(states)
        if not self.firings:
            risen = {k: happened[k] | watch.armed[k] & (v > 0) for k, v in conditions.items()}
            happened = happened | risen
        armed = {k: watch.armed[k] | (v <= 0) for k, v in conditions.items()}
        return watch._replace(armed=armed), happened

    def _cross(
        self, interval: Interval, span: tuple[Time, Time], number: Index, state: State
    ) -> tuple[State, Time, Bool[Array, ""]]:
        """Take a step. Return the state, the time of its end, and whether a trigger cut it short."""
        system = self.system
        begin, end = span
        pieces = {
            name: schedule.piece(interval.within, self.mesh.places[name] <= interval.number)
            for name, schedule in system.schedules.items()
        }
        opening = system.lagged(state.states, pieces, begin)
        y = state.states, state.counts, jax.tree.map(jnp.zeros_like, opening)
        happened = state.happened
        history = state.history
        watch = state.watch
        fired = jnp.asarray(False)
        is_sure = jnp.asarray(True)

        def step_to(end: Time) -> tuple[SystemState, Bool[Array, ""]]:
            inputs = self._inputs(interval, (begin, end), state, pieces, opening)
            return self.method.step(system, inputs, (begin, end), y, self.steps, number)

        def margins(t: Time, y: SystemState) -> Margins:
            inputs = self._inputs(interval, (begin, t), state, pieces, opening)
            slopes = system.vector_field(inputs, t, y)[0]
            return jax.jvp(lambda y: ravel_pytree(system.conditions(y))[0], (y[0],), (slopes,))

        if watch is not None and self.firings:
            waiting, unravel = ravel_pytree({name: ~happened[name] for name in system.triggers})
            end, fires, is_sure = first_firing(
                lambda t: margins(t, step_to(t)[0]),
                margins(begin, y),
                span,
                waiting,
                ravel_pytree(watch.armed)[0],
                bool(self.method.derivatives),
            )
            happened = happened | unravel(~waiting | fires)
            fired = fires.any()
        (states, counts, integrals), is_sound = step_to(end)
        if watch is not None:
            watch, happened = self._watched(watch, happened, states)
        if history is not None:
            closing = system.lagged(states, pieces, end)
            record = {
                k: Parabola.through(begin, end, v, integrals[k], closing[k])
                for k, v in opening.items()
            }
            history = history.extended(interval.number, (begin, end), record)
        is_sound = state.is_sound & is_sound & is_sure
        return State(states, counts, happened, history, watch, is_sound), end, fired
