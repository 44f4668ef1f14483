"""What to read from a run, and how large an error each reading may have."""

import abc
import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmal.core.as_data import as_data, rounded_up
from jaxmal.core.derived import LARGE_STATE, state_size
from jaxmal.core.flows import Arrays
from jaxmal.core.model import Model
from jaxmal.core.outcomes import TOTAL, Run
from jaxmal.engine.mesh import distinct_times
from jaxmal.errors import InputError, suggest
from jaxmal.tracing.outline import outline

#: Twenty years by month.
_LEAST_ROWS = 256


def unflattened(read: np.ndarray, shapes: dict[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    """Split each row into readings by name. A row holds them in the order of their names."""
    names = sorted(shapes)
    pieces = np.split(read, np.cumsum([math.prod(shapes[name]) for name in names])[:-1], axis=1)
    return {k: piece.reshape(-1, *shapes[k]) for k, piece in zip(names, pieces, strict=True)}


class Readout(abc.ABC):
    """Subclasses are hashable, since compiled kernels are kept by readout."""

    #: How many times the model's usual steps to begin with.
    refinement = 1
    #: A derivative's error is relative to itself, or to this elasticity if that is larger. The
    #: gradient of a loss over many readings is zero at its optimum, while their errors are not.
    least_elasticity = 0.1

    @abc.abstractmethod
    def saved_times(self, model: Model) -> Float[np.ndarray, " times"]: ...

    @abc.abstractmethod
    def counters(self, model: Model) -> tuple[str, ...]: ...

    @abc.abstractmethod
    def read(self, run: Run) -> Arrays: ...

    def scale(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        """Give the size that each value's error is relative to."""
        return jnp.abs(values)

    def scales(self, readings: Arrays) -> Arrays:
        return {name: self.scale(values) for name, values in readings.items()}


@dataclasses.dataclass(frozen=True)
class Outcomes(Readout):
    """Named outcomes, as one vector under ``"values"``."""

    names: tuple[str, ...]

    least_elasticity = 0.01

    def saved_times(self, model: Model) -> Float[np.ndarray, " times"]:
        if not any(outcome.times() for outcome in self.declared(model).values()):
            return np.array([model.start])
        # All the model's, so that an outcome does not depend on which others are asked for.
        return distinct_times(
            np.concatenate([outcome.times() for outcome in model._outcomes().values()])
        )

    def counters(self, model: Model) -> tuple[str, ...]:
        needed = {name for outcome in self.declared(model).values() for name in outcome.counters()}
        return tuple(sorted(needed))

    def declared(self, model: Model) -> dict:
        wanted = set(self.names)
        has_totals = any(name.endswith(f".{TOTAL}") for name in wanted)
        outcomes = model._outcomes(has_totals)
        return {k: v for k, v in outcomes.items() if wanted & set(model.outcome_names(k))}

    def read(self, run: Run) -> Arrays:
        declared = self.declared(run.model)
        return self.gathered(
            run.model, {stem: outcome.read(run) for stem, outcome in declared.items()}
        )

    def gathered(self, model: Model, outcomes: Arrays) -> Arrays:
        """Gather the vector of `names` from each outcome's values by patch."""
        parts = []
        for stem, values in outcomes.items():
            names = model.outcome_names(stem)
            parts.append((names, jnp.broadcast_to(values, (len(names),))))
        if [name for names, _ in parts for name in names] == list(self.names):
            return {"values": jnp.concatenate([values for _, values in parts])}
        positions = {name: (values, at) for names, values in parts for at, name in enumerate(names)}
        wanted = (positions[name] for name in self.names)
        return {"values": jnp.stack([values[at] for values, at in wanted])}


@dataclasses.dataclass(frozen=True)
class Trajectory(Readout):
    """Every state and output at `times`, and the counts in `counted` since the time before."""

    times: tuple[float, ...]
    counted: tuple[str, ...]

    # Fast compartments show their transients here, which outcomes average away.
    refinement = 4

    def saved_times(self, model: Model) -> Float[np.ndarray, " times"]:
        return np.array(self.times)

    def counters(self, model: Model) -> tuple[str, ...]:
        return self.counted

    def read(self, run: Run) -> Arrays:
        return run.levels | run.counts

    def scale(self, values: Float[Array, "times ..."]) -> Float[Array, "times ..."]:
        # A series that passes through zero has no relative error there.
        return jnp.maximum(jnp.abs(values), 1e-3 * jnp.abs(values).max(0, keepdims=True))


@dataclasses.dataclass(frozen=True)
class OneTable(Trajectory):
    """A trajectory side by side under ``"table"``, since XLA compiles code for each array that is checked.

    Its last time is repeated up to a round number of rows, in which it reads zeros.
    """

    @classmethod
    def of(cls, model: Model, readout: Trajectory) -> "OneTable":
        least = _LEAST_ROWS if state_size(model) <= LARGE_STATE else 1
        spare = rounded_up(len(readout.times), least) - len(readout.times)
        return cls(readout.times + readout.times[-1:] * spare, readout.counted)

    def read(self, run: Run) -> Arrays:
        readings = super().read(run)
        columns = [readings[name].reshape(len(self.times), -1) for name in sorted(readings)]
        is_padding = as_data(np.diff(self.times, prepend=-np.inf) == 0)
        return {"table": jnp.where(is_padding[:, None], 0, jnp.concatenate(columns, 1))}

    def taken_apart(
        self, model: Model, table: Float[np.ndarray, "times columns"]
    ) -> dict[str, Float[np.ndarray, "times ..."]]:
        """Give the readings of some rows of the table by name."""
        features = outline(model)
        counters = (*self.counted, *features.handed_out)
        shapes = features.levels | {name: features.counters[name] for name in counters}
        return unflattened(table, shapes)


@dataclasses.dataclass(frozen=True)
class SeriesReadout(Trajectory):
    """One state, output or counter of one patch, or with None of them all, under ``"series"``."""

    name: str
    patch: int | None

    @classmethod
    def named(cls, model: Model, series: str, whole: Trajectory) -> "SeriesReadout":
        stems = [*whole.counted, *outline(model).levels]
        known: dict[str, tuple[str, int | None]] = {
            f"{stem}.{place}": (stem, at)
            for stem in stems
            for at, place in enumerate(model.patches)
        }
        known = {f"{stem}.{TOTAL}": (stem, None) for stem in stems} | known
        if len(model.patches) <= 1:
            known |= {stem: (stem, None) for stem in stems}
        if series not in known:
            raise InputError(
                f"'{series}' is not a column of the trajectory. {suggest(series, known)}"
            )
        name, patch = known[series]
        return cls(whole.times, (name,) if name in whole.counted else (), name, patch)

    def read(self, run: Run) -> Arrays:
        run = dataclasses.replace(run, _is_merged=self.patch is None)
        values = run.by_patch(run.counts[self.name]) if self.counted else run.per_patch(self.name)
        return {"series": values if self.patch is None else values[:, self.patch]}


@dataclasses.dataclass(frozen=True)
class ByPatch(Trajectory):
    """The counters and some `levels`, each with a value for each patch and not for each stratum."""

    levels: tuple[str, ...]

    def read(self, run: Run) -> Arrays:
        counts = {name: run.by_patch(run.counts[name]) for name in self.counted}
        return counts | {name: run.per_patch(name) for name in self.levels}
