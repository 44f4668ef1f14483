"""The stepping loop: one model or a batch of lanes, over one mesh."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmal.core.derived import as_now, as_y, initial_states, present_flows
from jaxmal.core.flows import Arrays, rates_of_change
from jaxmal.core.model import Model
from jaxmal.core.outcomes import Run
from jaxmal.core.schedules import Piece, Schedule
from jaxmal.core.table import Table
from jaxmal.engine.backends.batch_last import as_lane, bare, each, one_point
from jaxmal.engine.history import Echo, Ring, Window
from jaxmal.engine.mesh import Mesh, Stride, Switches
from jaxmal.engine.methods import Method, adaptive_step, fixed_step
from jaxmal.errors import InputError, suggest


class Progress(eqx.Module):
    """All that a solve carries from one step to the next."""

    states: Arrays
    counts: Arrays
    integrals: Arrays
    rings: dict[str, Ring]
    saved: tuple[Arrays, Arrays]
    succeeded: Bool[Array, ""]


class Setup(eqx.Module):
    """What stays the same while the solver crosses one step."""

    stride: Stride
    pieces: dict[str, Piece]
    echoes: dict[str, Echo]


def shapes(model: Model) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """The shapes of a model's states, counters and lagged quantities."""
    return _shapes(jax.tree.structure(model), tuple(map(jnp.shape, jax.tree.leaves(model))))


@functools.lru_cache(maxsize=64)
def _shapes(structure: Any, leaf_shapes: tuple[tuple[int, ...], ...]) -> Any:
    def sample(model: Model) -> tuple[Arrays, Arrays, Arrays]:
        states = initial_states(model)
        flows = present_flows(model, states, jnp.asarray(model.start))
        lags = {name: lag.value for name, lag in model.lags(as_y(model, states)).items()}
        return states, rates_of_change(flows, states, model.axes())[1], lags

    leaves = [jax.ShapeDtypeStruct(shape, float) for shape in leaf_shapes]
    return jax.eval_shape(sample, structure.unflatten(leaves))


def pieces_at(
    schedules: dict[str, Schedule], within: Float[Array, ""], passed: Bool[Array, " switches"]
) -> dict[str, Piece]:
    pieces, used = {}, 0
    for name, schedule in sorted(schedules.items()):
        switches = schedule.switches()
        mine = passed[used : used + switches.size].reshape(switches.shape)
        pieces[name] = schedule.piece(within, mine)
        used += switches.size
    return pieces


def delays_of(model: Model) -> dict[str, Float[Array, ""]]:
    """Each lag's delay, or NaN where the history that is kept does not hold it."""
    lags = model.lags(as_y(model, initial_states(model)))
    return {name: jnp.where(lag._is_kept, lag.delay, jnp.nan) for name, lag in lags.items()}


class March:
    """A solve of `model` that saves states and `counters` at `times`.

    `splits` cuts each cell of the mesh; the error check compares two values of it.
    """

    def __init__(
        self,
        model: Model,
        times: Float[np.ndarray, " times"],
        counters: tuple[str, ...],
        method: Method,
        splits: int,
    ) -> None:
        sample = one_point(model)
        _, counter_shapes, self.lag_shapes = shapes(sample)
        for name in counters:
            if name not in counter_shapes:
                raise InputError(f"No flow counts '{name}'. {suggest(name, counter_shapes)}")
        self.counter_shapes = {name: counter_shapes[name].shape for name in counters}
        self.model, self.method = model, method
        self.dtype = np.dtype(method.precision)
        self.schedules = each(lambda point: dict(point.schedules()), model)
        knots = [np.empty(0)]
        for name, schedule in self.schedules.items():
            knots.append(schedule.knots(model.start, times[-1]))
            if isinstance(schedule, Table):
                schedule.check_covers(name, model.start, times[-1])
        needs_fine_mesh = method.kind == "fixed" or bool(self.lag_shapes)
        cells_per_year = model.solver_steps_per_year / 2 if needs_fine_mesh else 12
        self.mesh = Mesh.build(model.start, times, np.concatenate(knots), cells_per_year, splits)
        self.delays = each(delays_of, model) if self.lag_shapes else {}
        self.switches = each(self._placed, self.schedules, self.delays)
        self.steps = self.mesh.cells + len(bare(self.switches.times))

    def _placed(self, schedules: dict[str, Schedule], delays: dict[str, Any]) -> Switches:
        listed = [schedule.switches().ravel() for _, schedule in sorted(schedules.items())]
        # A lagged quantity is flat before the start and not after, and the run feels that kink later.
        kinks = [
            self.mesh.nodes[0] + jnp.where(delay >= 0, delay, 0)[None] for delay in delays.values()
        ]
        return self.mesh.place(jnp.concatenate([jnp.zeros(0), *listed, *kinks]))

    def begin(self) -> Progress:
        def at_point(model: Model) -> Progress:
            states = {k: v.astype(self.dtype) for k, v in initial_states(model).items()}
            counts = {k: jnp.zeros(shape, self.dtype) for k, shape in self.counter_shapes.items()}
            lags = model.lags(as_y(model, states))
            rows = len(self.mesh.saved_times)
            return Progress(
                states,
                counts,
                {name: jnp.zeros(jnp.shape(lag.value), self.dtype) for name, lag in lags.items()},
                {name: Ring.filled(lag, self.mesh, self.dtype) for name, lag in lags.items()},
                jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *x.shape)), (states, counts)),
                jnp.asarray(True),
            )

        return each(at_point, self.model, spread=True)

    def whole(self, resumed: Progress | None = None, first: int = 0) -> Progress:
        """Solve to the end, in a loop that has derivatives in both modes.

        It begins at the start, or from what was `resumed` after `first` steps.
        """

        def body(progress: Progress, step: Int[Array, ""]) -> tuple[Progress, None]:
            return self._step(step, progress, reversible=True), None

        progress = self.begin() if resumed is None else resumed
        return jax.lax.scan(body, progress, jnp.arange(first, self.steps))[0]

    def part(self, progress: Progress, since: Any, until: Any) -> Progress:
        """Go on from `since` to `until`, each rounded down to a node. No reverse derivatives.

        Lanes take their steps together, so they all stop where the first of them gets there.
        """
        first, last = (
            jnp.min(bare(each(self.mesh.steps_before, jnp.asarray(time, float), self.switches)))
            for time in (since, until)
        )
        step = functools.partial(self._step, reversible=False)
        return jax.lax.fori_loop(first, last, step, progress)

    def run(self, model: Model, progress: Progress) -> Run:
        """One point's saved values, in float64 whatever they were solved in."""
        states, counts = jax.tree.map(lambda x: x.astype(float), progress.saved)
        return Run(model, self.mesh.saved_times, states, counts)

    def setup(self, step: Int[Array, ""], rings: dict[str, Ring]) -> Setup:
        def at_point(schedules: Any, switches: Switches, rings: Any, delays: Any) -> Setup:
            stride = self.mesh.stride(step, switches)
            echoes = {
                name: Echo.of(
                    ring, Window.at(self.mesh, stride.cell, len(ring.mean)), delays[name], stride
                )
                for name, ring in rings.items()
            }
            return Setup(
                stride, pieces_at(schedules, self.mesh.middle(stride.cell), stride.passed), echoes
            )

        return each(at_point, self.schedules, self.switches, rings, self.delays)

    def recall(self, ring: Ring, echo: Echo, t: Float[Array, ""], present: Array) -> Array:
        return echo(t, present)

    def flows(
        self, model: Model, setup: Setup, rings: dict[str, Ring], t: Array, states: Arrays
    ) -> tuple[Any, Arrays]:
        """One point's flows at `t`, and the present value of its lagged quantities."""
        model = jax.tree.map(lambda leaf: jnp.asarray(leaf, self.dtype), model)
        y = as_y(model, states)
        lags = model.lags(y)
        inputs = {name: jnp.asarray(piece(t), self.dtype) for name, piece in setup.pieces.items()}
        present = {name: jnp.asarray(lag.value, self.dtype) for name, lag in lags.items()}
        inputs |= {k: self.recall(rings[k], setup.echoes[k], t, present[k]) for k in lags}
        return model.flows(y, as_now(t, inputs)), present

    def _field(self, model: Model, setup: Setup, rings: dict[str, Ring], t: Array, y: Any) -> Any:
        flows, present = self.flows(model, setup, rings, t, y[0])
        changes, counted = rates_of_change(flows, y[0], model.axes())
        return changes, {name: counted[name] for name in self.counter_shapes}, present

    def cross(self, setup: Setup, rings: dict[str, Ring], y: Any, reversible: bool) -> Any:
        """The states, counts and integrals `y` after one step, and whether it succeeded."""
        if self.method.kind == "fixed":

            def field(t: Array, y: Any) -> Any:
                return each(self._field, self.model, setup, rings, as_lane(t), y, spread=True)

            return fixed_step(field, bare(setup.stride.begin), bare(setup.stride.finish), y), True

        def at_point(model: Model, setup: Setup, rings: dict[str, Ring], y: Any) -> Any:
            return adaptive_step(
                functools.partial(self._field, model, setup, rings),
                setup.stride.begin,
                setup.stride.finish,
                y,
                stiff=self.method.kind == "stiff",
                tolerance=model.solver_tolerance,
                reversible=reversible,
            )

        return each(at_point, self.model, setup, rings, y, spread=True)

    def _opened(self, stride: Stride, progress: Progress) -> Any:
        # Counting each period from zero keeps small counts exact beside a large running total.
        def cleared(tree: Arrays, now: Bool[Array, ""]) -> Arrays:
            return {name: jnp.where(now, 0, value) for name, value in tree.items()}

        counts = cleared(progress.counts, self.mesh.opens_period(stride))
        return progress.states, counts, cleared(progress.integrals, stride.opens_cell)

    def _remembered(self, model: Model, stride: Stride, rings: dict[str, Ring], y: Any) -> Any:
        lags = model.lags(as_y(model, y[0]))
        return {
            name: ring.written(self.mesh, stride.cell, lags[name].value, y[2][name])
            for name, ring in rings.items()
        }

    def _saved(self, stride: Stride, saved: Any, latest: Any) -> Any:
        slot = bare(each(self.mesh.slot, stride.cell))
        if not slot.ndim:
            return jax.tree.map(
                lambda rows, new: jax.lax.dynamic_update_index_in_dim(rows, new, slot, 0),
                saved,
                latest,
            )
        # Lanes whose switches differ are a few cells apart, so a mask over a few rows serves them all.
        near = self.mesh.slots_spanned(self.steps - self.mesh.cells)
        first = jnp.minimum(slot.min(), len(self.mesh.saved_times) - near)
        here = (first + jnp.arange(near))[:, None] == slot[None]

        def write(rows: Array, new: Array) -> Array:
            mask = here.reshape(near, *(1,) * (new.ndim - 1), -1)
            window = jnp.where(mask, new[None], jax.lax.dynamic_slice_in_dim(rows, first, near))
            return jax.lax.dynamic_update_slice_in_dim(rows, window, first, 0)

        return jax.tree.map(write, saved, latest)

    def _step(self, step: Int[Array, ""], progress: Progress, reversible: bool) -> Progress:
        def advance(step: Int[Array, ""], progress: Progress) -> Any:
            setup = self.setup(step, progress.rings)
            y = each(self._opened, setup.stride, progress, spread=True)
            y, succeeded = self.cross(setup, progress.rings, y, reversible)
            rings = each(self._remembered, self.model, setup.stride, progress.rings, y, spread=True)
            return setup.stride, y, rings, succeeded

        # Reverse mode keeps each step's state and recomputes the rest; saved rows stay outside.
        light = Progress(
            progress.states,
            progress.counts,
            progress.integrals,
            progress.rings,
            ({}, {}),
            progress.succeeded,
        )
        wrapped = jax.checkpoint(advance, prevent_cse=False) if reversible else advance
        stride, y, rings, succeeded = wrapped(step, light)
        saved = self._saved(stride, progress.saved, y[:2])
        succeeded = each(jnp.logical_and, progress.succeeded, succeeded)
        return Progress(y[0], y[1], y[2], rings, saved, succeeded)
