"""Outcomes as running sums, which a step updates in a few numbers and not in a table of rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmal.core.derived import run_of
from jaxmal.core.flows import Arrays
from jaxmal.core.model import Model
from jaxmal.core.outcomes import Incidence, Level, Outcome, Run, Total
from jaxmal.core.schedules import SAME_TIME
from jaxmal.engine.mesh import Index, pick
from jaxmal.engine.readouts import Outcomes, Readout
from jaxmal.tracing.outline import outline

Times = Float[np.ndarray, " times"]
#: The weight of each saved time, and what is weighted.
Summand = tuple[Times, Callable[[Run], Float[Array, "times ..."]]]


def _summand(outcome: Outcome, times: Times, year: float) -> Summand | None:
    """None for an outcome that is no weighted sum over `times`, or may not be, as a subclass."""
    if type(outcome) is Level:
        at_its_time = 1.0 * (abs(times - outcome.time) <= SAME_TIME)
        return at_its_time, lambda run: run.per_patch(outcome.name)
    if type(outcome) is not Total and type(outcome) is not Incidence:
        return None
    within = 1.0 * ((times > outcome.start + SAME_TIME) & (times <= outcome.end + SAME_TIME))

    def counted(run: Run) -> Float[Array, "times ..."]:
        return run.by_patch(run.counts[outcome.counter])

    if not isinstance(outcome, Incidence):
        return within, counted
    if within.sum() != outcome.periods:
        return None
    scale = outcome.per / ((outcome.end - outcome.start) / year if outcome.yearly else 1)
    return scale * within, lambda run: counted(run) / run.per_patch("population")


def extremes(run: Run) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Find the smallest and the largest compartment of a run."""
    people = [jax.lax.stop_gradient(run.states[name]) for name in run.model.compartments]
    # Compartment against compartment first, so that one reduction serves them all.
    return functools.reduce(jnp.minimum, people).min(), functools.reduce(jnp.maximum, people).max()


class Sums(NamedTuple):
    outcomes: Arrays
    #: The smallest and the largest compartment at any saved time.
    least: Float[Array, ""]
    most: Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class Tally:
    model: Model
    readout: Outcomes
    times: Times
    summands: dict[str, Summand]

    @classmethod
    def of(cls, model: Model, readout: Readout) -> "Tally | None":
        # A trigger can cut short the step that would have ended on a saved time.
        if not isinstance(readout, Outcomes) or outline(model).has_triggers:
            return None
        times = readout.saved_times(model)
        summands = {}
        for stem, outcome in readout.declared(model).items():
            summand = _summand(outcome, times, model._clock.year)
            if set(outcome.counters()) & set(outline(model).handed_out):
                return None
            # No step ends at the start.
            if summand is None or summand[0][times < model.start + 20 * SAME_TIME].any():
                return None
            summands[stem] = summand
        return cls(model, readout, times, summands)

    def start(self) -> Sums:
        shape = self.model.shape[:1] if self.model.patches else ()
        return Sums(
            {stem: jnp.zeros(shape) for stem in self.summands}, jnp.zeros(()), jnp.zeros(())
        )

    def added(self, sums: Sums, row: Index, now: tuple[Arrays, Arrays, Arrays]) -> Sums:
        """Add the states, counts and events at the saved time `row`. One past the last adds nothing."""
        is_saved = row < len(self.times)

        def in_row(values: Array) -> Array:
            # Between saved times an output may be NaN, and so may its derivative.
            values = values.astype(float)[None]
            return jnp.where(is_saved, values, jax.lax.stop_gradient(values))

        as_row = jax.tree.map(in_row, now)
        run = run_of(self.model, pick(self.times, row)[None], *as_row)  # type: ignore[arg-type]
        outcomes = {}
        for stem, (weights, weighted) in self.summands.items():
            weight = pick(np.append(weights, 0), row)
            outcomes[stem] = sums.outcomes[stem] + jnp.where(
                weight != 0, weight * weighted(run)[0], 0
            )
        least, most = extremes(run)
        least = jnp.where(is_saved, jnp.minimum(sums.least, least), sums.least)
        most = jnp.where(is_saved, jnp.maximum(sums.most, most), sums.most)
        return Sums(outcomes, least, most)
