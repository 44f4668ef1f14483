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
        """Return a state or output at each saved time, in all its strata."""
        if name not in self.levels:
            raise InputError(f"'{name}' is no state or output. {suggest(name, self.levels)}")
        return self.levels[name]

    def rows(self, times: npt.ArrayLike) -> np.ndarray:
        """Find the index of each of `times` among those saved."""
        return np.searchsorted(self.times, np.asarray(times) - SAME_TIME)

    def by_patch(self, values: Float[Array, "times ..."]) -> Float[Array, "times ..."]:
        """Sum over every axis but time and patch."""
        keeps_patches = self.model.patches and not self._is_merged
        first_summed = 2 if keeps_patches else 1
        return values.sum(tuple(range(first_summed, values.ndim)))

    def per_patch(self, name: str) -> Float[Array, "times ..."]:
        """Return a level by time and patch. People are summed over strata, and the rest averaged."""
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
        """Sum a counter by patch, in each period between `edges`."""
        rows = self.rows(edges)
        counts = self.by_patch(self.counts[counter])[rows[0] + 1 : rows[-1] + 1]
        if (np.diff(rows) == 1).all():
            return counts
        pieces = jnp.split(counts, (rows[1:-1] - rows[0]).tolist())
        return jnp.stack([piece.sum(0) for piece in pieces])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outcome(abc.ABC):
    """The base class of a summary of a run, which has one value for each patch.

    A model names its outcomes in `Model.outcomes`. `Level`, `Total`, `Incidence`, `SteadyState` and
    `R0` serve most needs. A subclass of your own is a frozen dataclass that gives `times` and `read`,
    and `counters` if it reads any.

    Args:
        unit: Its unit, for results and figures.
        elimination: The level below which malaria counts as eliminated, if there is one.
        on_request: Whether to compute it only where it is named, to save time.

    Example:
        >>> import jaxmal as jm
        >>> import dataclasses
        >>> @dataclasses.dataclass(frozen=True)
        ... class Remaining(jm.Outcome):
        ...     def times(self):
        ...         return (0.0, 1.0)
        ...
        ...     def read(self, run):
        ...         before, after = run.per_patch("I")[run.rows(self.times())]
        ...         return after / before
        >>> class Clearing(jm.Model):
        ...     compartments = ("I",)
        ...
        ...     def initial(self):
        ...         return {"I": 100.0}
        ...
        ...     def flows(self, y, now):
        ...         return [jm.Flow("I", None, 1.0)]
        ...
        ...     def outcomes(self):
        ...         return {"remaining": Remaining(unit="proportion")}
        >>> print(f"{jm.evaluate(Clearing(), 'remaining'):.2f}")
        0.37
    """

    unit: str = ""
    elimination: float | None = None
    on_request: bool = False
    _is_by_patch: ClassVar[bool] = True

    @abc.abstractmethod
    def times(self) -> tuple[float, ...]:
        """Say when the run has to be saved.

        Returns:
            The times that `read` uses, in rising order. They may depend on settings, but not on
            parameters.
        """

    def counters(self) -> tuple[str, ...]:
        """Say which counters the run has to keep.

        Returns:
            The names of those that `read` uses. By default there are none.
        """
        return ()

    def _check(self, model: Any) -> None:
        """Refuse what does not suit a user's model."""
        return

    @abc.abstractmethod
    def read(self, run: Run) -> Float[Array, "*patches"]:
        """Compute the outcome from a run, in JAX.

        Args:
            run: The saved run. ``run.per_patch(name)`` gives a state or output at every saved time,
                ``run.rows(times)`` the rows of given times, and ``run.counted(counter, edges)`` a
                counter's total in each period.

        Returns:
            A value for each patch, or one number for a model with no patches.
        """


@dataclasses.dataclass(frozen=True)
class Total(Outcome):
    """An outcome that is a counter's total over a window of time.

    Args:
        counter: A name that a flow or transfer gives as its ``count``.
        start, end: The window, in the model's unit of time.
        unit, elimination, on_request: As for `Outcome`. The unit is ``"people"`` by default.

    Example:
        >>> import jaxmal as jm
        >>> class Importing(jm.Model):
        ...     compartments = ("I",)
        ...
        ...     def initial(self):
        ...         return {"I": 1.0}
        ...
        ...     def flows(self, y, now):
        ...         return [jm.Flow(None, "I", 30.0, count="imports")]
        ...
        ...     def outcomes(self):
        ...         return {"imported": jm.Total("imports", start=1, end=3)}
        >>> print(f"{jm.evaluate(Importing(), 'imported'):.0f}")
        60
    """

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
    """An outcome that is a counter's total over a window of time, relative to the population.

    The window is cut into equal periods. The count in each is divided by the population at that
    period's end, and these ratios are summed.

    Args:
        counter: A name that a flow or transfer gives as its ``count``.
        start, end: The window, in the model's unit of time.
        per: The number of people that the result refers to.
        periods: How many periods the window is cut into.
        yearly: Whether to divide the sum by the length of the window in years.
        unit, elimination, on_request: As for `Outcome`. By default the unit follows from `per` and
            `yearly`.

    Example:
        >>> import jaxmal as jm
        >>> class Clinic(jm.Model):
        ...     compartments = ("S",)
        ...
        ...     def initial(self):
        ...         return {"S": 5000.0}
        ...
        ...     def flows(self, y, now):
        ...         return [jm.Flow("S", "S", 0.2, count="cases")]
        ...
        ...     def outcomes(self):
        ...         return {"incidence": jm.Incidence("cases", start=0, end=2, yearly=True)}
        >>> model = Clinic()
        >>> print(f"{jm.evaluate(model, 'incidence'):.0f}", model.outcomes()["incidence"].unit)
        200 per 1,000 people a year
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
    """An outcome that is a state or output at one time.

    Over the strata of a patch, a compartment is summed, and anything else is averaged over people.

    Args:
        name: A state, an output, or ``"population"``.
        time: When it is read, in the model's unit of time.
        unit, elimination, on_request: As for `Outcome`.

    Example:
        >>> import jaxmal as jm
        >>> class Surveyed(jm.Model):
        ...     compartments = ("S", "I")
        ...
        ...     def initial(self):
        ...         return {"S": 600.0, "I": 400.0}
        ...
        ...     def flows(self, y, now):
        ...         return [jm.Flow("I", "S", 1.0)]
        ...
        ...     def outputs(self, y, now):
        ...         return {"prevalence": y.I / y.population}
        ...
        ...     def outcomes(self):
        ...         return {"survey": jm.Level("prevalence", time=1.0)}
        >>> print(f"{jm.evaluate(Surveyed(), 'survey'):.3f}")
        0.147
    """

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
        """Make the total of `part`, which is computed only on request."""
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
