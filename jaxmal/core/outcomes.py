"""Named numbers that summarise a run."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Float

from jaxmal.core.flows import Arrays, align
from jaxmal.core.schedules import SAME_TIME
from jaxmal.errors import InputError, suggest

#: What stands in place of a patch's name for all of them together.
TOTAL = "total"


@dataclasses.dataclass(frozen=True)
class Run:
    """A model's states at `times`, and its counts since the time before. Time is the first axis."""

    model: Any
    times: Float[np.ndarray, " times"]
    states: Arrays
    counts: Arrays
    #: The states, `population`, and the model's outputs.
    levels: Arrays
    #: By time, the steady states that outcomes have asked for.
    _steady: dict[Any, Any] = dataclasses.field(default_factory=dict)
    #: Whether all patches are read as one.
    _is_merged: bool = False

    def level(self, name: str) -> Float[Array, "times ..."]:
        if name not in self.levels:
            raise InputError(f"'{name}' is no state or output. {suggest(name, self.levels)}")
        return self.levels[name]

    def rows(self, times: npt.ArrayLike) -> np.ndarray:
        """The index of each of `times` among those saved."""
        return np.searchsorted(self.times, np.asarray(times) - SAME_TIME)

    def by_patch(self, values: Float[Array, "times ..."]) -> Float[Array, "times ..."]:
        """Sum over every axis but time and patch."""
        keeps_patches = self.model.patches and not self._is_merged
        first_summed = 2 if keeps_patches else 1
        return values.sum(tuple(range(first_summed, values.ndim)))

    def per_patch(self, name: str) -> Float[Array, "times ..."]:
        """People summed over a patch's strata, or any other level averaged over its people."""
        values = self.level(name)
        people = self.level("population")
        if name in (*self.model.compartments, "population"):
            return self.by_patch(values)
        if values.ndim == self.by_patch(people).ndim:
            return values
        if self._is_merged and self.model.units().get(name) == "people":
            return self.by_patch(values)
        return self.by_patch(align(values, people.shape, name) * people) / self.by_patch(people)

    def counted(self, counter: str, edges: npt.ArrayLike) -> Float[Array, "periods ..."]:
        """The counter's total in each period between `edges`."""
        rows = self.rows(edges)
        counts = self.by_patch(self.counts[counter])[rows[0] + 1 : rows[-1] + 1]
        if (np.diff(rows) == 1).all():
            return counts
        pieces = jnp.split(counts, (rows[1:-1] - rows[0]).tolist())
        return jnp.stack([piece.sum(0) for piece in pieces])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outcome(abc.ABC):
    """A summary of a run, with one value for each patch.

    A subclass is a frozen dataclass that gives `times` and `read`, and `counters` if it reads any.

    Args:
        unit: Its unit, for results and figures.
        elimination: The level below which malaria counts as eliminated, if there is one.
        on_request: Give it only where it is named, since each costs time.
    """

    unit: str = ""
    elimination: float | None = None
    on_request: bool = False
    _is_by_patch: ClassVar[bool] = True

    @abc.abstractmethod
    def times(self) -> tuple[float, ...]:
        """The times that it reads, in rising order. They are settings, not parameters."""

    def counters(self) -> tuple[str, ...]:
        """The counters that it reads."""
        return ()

    def _check(self, model: Any) -> None:
        """Refuse what does not suit a user's model."""
        return

    @abc.abstractmethod
    def read(self, run: Run) -> Float[Array, "*patches"]:
        """The value, from the run's ``per_patch``, ``counted`` and ``rows``."""


@dataclasses.dataclass(frozen=True)
class Total(Outcome):
    """What `counter` counted from `start` to `end`."""

    counter: str
    start: float
    end: float
    unit: str = dataclasses.field(default="people", kw_only=True)

    def times(self) -> tuple[float, ...]:
        return self.start, self.end

    def counters(self) -> tuple[str, ...]:
        return (self.counter,)

    def read(self, run: Run) -> Float[Array, "*patches"]:
        return run.counted(self.counter, self.times())[0]


@dataclasses.dataclass(frozen=True)
class Incidence(Total):
    """Counts per `per` people: each of `periods` equal parts over its closing population, summed.

    With `yearly`, the sum is divided by the length of the window in years.
    """

    per: float = 1000.0
    periods: int = 1
    yearly: bool = False
    unit: str = dataclasses.field(default="", kw_only=True)

    def __post_init__(self) -> None:
        usual = f"per {self.per:,.10g} people"
        if self.yearly:
            usual += " a year"
        object.__setattr__(self, "unit", self.unit or usual)

    def times(self) -> tuple[float, ...]:
        return tuple(np.linspace(self.start, self.end, self.periods + 1).tolist())

    def read(self, run: Run) -> Float[Array, "*patches"]:
        population = run.by_patch(run.level("population"))
        closing = jnp.stack([population[row] for row in run.rows(self.times()[1:]).tolist()])
        years = (self.end - self.start) / run.model._clock.year if self.yearly else 1.0
        return self.per / years * (run.counted(self.counter, self.times()) / closing).sum(0)


@dataclasses.dataclass(frozen=True)
class Level(Outcome):
    """A state or output at `time`. Over strata, people are summed, and the rest averaged over people."""

    name: str
    time: float

    def times(self) -> tuple[float, ...]:
        return (self.time,)

    def read(self, run: Run) -> Float[Array, "*patches"]:
        return run.per_patch(self.name)[int(run.rows(self.time))]


@dataclasses.dataclass(frozen=True)
class OverPatches(Outcome):
    """An outcome of all patches as one: people and counts are added, and the rest pooled over people."""

    part: Outcome
    _is_by_patch: ClassVar[bool] = False

    @classmethod
    def of(cls, part: Outcome) -> "OverPatches":
        # A level for one patch's count says nothing of the sum.
        level = part.elimination if isinstance(part, Incidence | Level) else None
        return cls(part, unit=part.unit, elimination=level, on_request=True)

    def times(self) -> tuple[float, ...]:
        return self.part.times()

    def counters(self) -> tuple[str, ...]:
        return self.part.counters()

    def read(self, run: Run) -> Float[Array, ""]:
        value = jnp.asarray(self.part.read(dataclasses.replace(run, _is_merged=True)))
        if value.size > 1:
            raise InputError(
                f"{type(self.part).__name__} has no total, since it reads the patches apart. Read "
                "the run through per_patch, counted and by_patch alone."
            )
        return value.reshape(())
