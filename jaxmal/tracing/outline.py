"""What a model has, whatever its values."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxmal import cache
from jaxmal.core.editing import Structure, structure_of
from jaxmal.core.equations import Equations
from jaxmal.core.flows import Arrays
from jaxmal.core.outcomes import Run
from jaxmal.tracing.trace import trace_of


class Outline(NamedTuple):
    """The names of a model's counters, states and levels, and whether it has lags or triggers."""

    #: With the shape of each.
    counters: dict[str, tuple[int, ...]]
    states: tuple[str, ...]
    #: The states, ``population`` and the outputs, with the shape of each.
    levels: dict[str, tuple[int, ...]]
    #: The counters that no flow feeds.
    handed_out: tuple[str, ...]
    has_lags: bool
    has_triggers: bool


def outline(model: Equations) -> Outline:
    """Find a model's `Outline`, from the cache on disk if it is there."""
    # The cache on disk gives lists for tuples.
    counters, states, levels, handed_out, *flags = cache.remembered(_outline, structure_of(model))
    counters, levels = ({k: tuple(v) for k, v in shapes.items()} for shapes in (counters, levels))
    return Outline(counters, tuple(states), levels, tuple(handed_out), *flags)


def _outline(structure: Structure) -> Outline:
    trace = trace_of(structure)
    watched = trace.watched.results
    dynamics = trace.dynamics.results
    counts = dynamics.counts | dynamics.handed_out
    states = trace.setup.results.states
    levels = states | {"population": states[trace.model.compartments[0]]} | dynamics.outputs
    return Outline(
        {name: counts[name].shape for name in sorted(counts)},
        tuple(states),
        {name: levels[name].shape for name in sorted(levels)},
        tuple(dynamics.handed_out),
        bool(watched.lagged),
        bool(watched.conditions),
    )


class Reads(Hashable, Protocol):
    """What takes named arrays from a run, as the engine's `Readout` does."""

    def saved_times(self, model: Any) -> np.ndarray: ...

    def counters(self, model: Any) -> tuple[str, ...]: ...

    def read(self, run: Run) -> Arrays: ...


def reading_shapes(model: Equations, readout: Reads) -> dict[str, tuple[int, ...]]:
    """Find the shape of each array that `readout` takes from a run of `model`, without solving it."""
    return _reading_shapes(structure_of(model), readout)


@functools.lru_cache(maxsize=256)
def _reading_shapes(structure: Structure, readout: Reads) -> dict[str, tuple[int, ...]]:
    trace = trace_of(structure)

    def read(run: Run) -> Arrays:
        counts = {name: run.counts[name] for name in readout.counters(run.model)}
        return readout.read(dataclasses.replace(run, counts=counts))

    readings = trace.reading(readout.saved_times(trace.model), read).results
    return {name: reading.shape for name, reading in readings.items()}
