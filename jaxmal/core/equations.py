"""What a model states. `Model` adds what users do with one, through modules that read this."""

import abc
import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import ArrayLike

from jaxmal.core.abilities import Abilities
from jaxmal.core.declarations import setting
from jaxmal.core.events import Transfer, Trigger
from jaxmal.core.flows import Flow, Lag, Named
from jaxmal.core.outcomes import TOTAL, Level, Outcome, OverPatches
from jaxmal.core.schedules import Schedule
from jaxmal.core.solvers import METHODS
from jaxmal.core.study import Study
from jaxmal.dates import YEARS, Clock, as_days, is_date
from jaxmal.errors import InputError, suggest


def dotted(stem: str, labels: Sequence[Sequence[str]]) -> list[str]:
    """Join `stem` to each combination of labels, in the order of a flattened array."""
    return [".".join((stem, *combination)) for combination in itertools.product(*labels)]


@dataclasses.dataclass(frozen=True)
class Campaign:
    """The intervention that `optimise` plans unless told otherwise, as `Model.campaign` returns it.

    Args:
        coverage: The path of its coverage.
        start: The path of its start time.
        doses: The doses that full coverage takes, for each patch, in a model that counts none.
        cases: The name of the outcome to minimise within a budget.
        counters: For the path of each coverage, the counter of what it hands out. Plans pay for that.

    Example:
        >>> import jaxmal as jm
        >>> campaign = jm.load("assembly").campaign()
        >>> campaign.coverage, campaign.start, campaign.cases
        ('mda.coverage', 'mda.start', 'cases')
    """

    coverage: str
    start: str
    doses: Any
    cases: str
    counters: Mapping[str, str] = dataclasses.field(default_factory=dict)


class Equations(eqx.Module):
    """The settings that every model has, and the methods that it fills in."""

    #: The name that scenario files know the class by; by default the class's own.
    name: ClassVar[str]
    #: States that count people. A property serves where they depend on a setting.
    compartments: ClassVar[Any]
    #: The ``time_unit`` of the class body. Days and weeks bring the setting ``origin`` with them.
    _time_unit: ClassVar[str] = "year"
    #: Settings that scenario format 3 brought, with the values that keep an earlier scenario's numbers.
    _before_format_3: ClassVar[Mapping[str, bool]] = {}

    start: float = setting(0.0, "When the run starts, in decimal years")
    end: float = setting(10.0, "When a simulation ends")
    patches: tuple[str, ...] = setting((), "The places that people live in")
    solver_method: Any = setting(
        "fixed",
        "A Diffrax solver's name, or else fixed steps, adaptive steps, or adaptive implicit steps",
        path="solver.method",
        choices=METHODS,
    )
    solver_steps_per_year: int = setting(
        64, "Fixed steps a year to try first", path="solver.steps_per_year", range="[2, 1e5]"
    )
    solver_tolerance: float = setting(
        1e-4,
        "The relative error allowed in a result",
        path="solver.tolerance",
        range="[1e-10, 0.1]",
    )
    solver_precision: str = setting(
        "float64",
        "The precision of fixed steps",
        path="solver.precision",
        choices=("float64", "float32"),
    )
    _study: Study = eqx.field(static=True, default=Study(), kw_only=True, repr=False)
    _ceilings: tuple[tuple[str, int], ...] = eqx.field(
        static=True, default=(), kw_only=True, repr=False
    )
    #: For a user's model, a digest of its traced statements; see `engine.entry`.
    _equations: str = eqx.field(static=True, default="", kw_only=True, repr=False)
    #: Whether its rates are smooth between the breakpoints that it declares.
    _is_smooth: bool = eqx.field(static=True, default=True, kw_only=True, repr=False)
    #: Outcomes that a caller has made on the spot.
    _added_outcomes: tuple[tuple[str, Outcome], ...] = eqx.field(
        static=True, default=(), kw_only=True, repr=False
    )

    @abc.abstractmethod
    def initial(self) -> Mapping[str, ArrayLike]:
        """Give the states at `start`. Every model has to.

        Returns:
            Values by name. A compartment that is left out starts empty. Any name that is not a
            compartment is a state that is not people, such as immunity, in the shape given here.
        """

    @abc.abstractmethod
    def flows(self, y: Named, now: Named) -> Sequence[Flow]:
        """Give the flows between the states. Every model has to.

        Args:
            y: The states by name, as ``y.S`` or ``y["S"]``. ``y.population`` is the sum of the
                compartments, in each stratum.
            now: The present value of each schedule, lag and event by name, and the time as ``now.t``.

        Returns:
            One flat list of `Flow`.
        """

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Name the axes of a compartment. Override this to add strata, such as age groups.

        Returns:
            The labels of each axis, by its name. ``"patch"`` comes first, if there are patches.
        """
        return {"patch": self.patches} if self.patches else {}

    def schedules(self) -> Mapping[str, Schedule]:
        """Declare every input that jumps or has kinks in time, so that the solver's steps end there.

        Returns:
            A `Schedule` by name. `flows` and `outputs` read its present value as ``now.NAME``.
        """
        return {}

    def lags(self, y: Named) -> Mapping[str, Lag]:
        """Declare the quantities that act after a delay.

        With a second argument, ``now``, they can depend on the time and the schedules too.

        Args:
            y: The states, as for `flows`.

        Returns:
            A `Lag` by name. `flows` reads its past value as ``now.NAME``.
        """
        return {}

    def events(self) -> Mapping[str, Transfer | Trigger]:
        """Declare what happens at an instant.

        Returns:
            A `Transfer` or `Trigger` by name. ``now.NAME`` is 0 until it has happened, and then 1.
        """
        return {}

    def outputs(self, y: Named, now: Named) -> Mapping[str, ArrayLike]:
        """Compute quantities to report beside the states, such as prevalence.

        Args:
            y: The states, as for `flows`.
            now: The time, the schedules and the events, as for `flows`. It holds no lags.

        Returns:
            Values by name, each with the model's first axes.
        """
        return {}

    def units(self) -> Mapping[str, str]:
        """Give the units of outputs, and of states, counters and compartments that are not people.

        Returns:
            A unit by name, for results and figures.
        """
        return {}

    def outcomes(self) -> Mapping[str, Outcome]:
        """Declare the summaries of a run that sweeps, thresholds and other tools use.

        Returns:
            An `Outcome` by name. The default is a `Level` for each compartment at `end`.
        """
        return {
            name: Level(name, self.end, unit=self.units().get(name, "people"))
            for name in self.compartments
        }

    def constraints(self) -> Mapping[str, ArrayLike]:
        """Declare conditions that tie parameters together, such as shares that may not exceed 1 in sum.

        Returns:
            Whether each condition holds, under the message to show when it does not.
        """
        return {}

    def campaign(self) -> Campaign | None:
        """Name the intervention that plans are made for.

        Returns:
            A `Campaign`, or by default None.
        """
        return None

    def abilities(self) -> Abilities:
        """Tell the tools what they cannot read from the equations.

        Returns:
            An `Abilities`, which by default is empty.
        """
        return Abilities()

    @property
    def _clock(self) -> Clock:
        if self._time_unit == "year":
            return YEARS
        origin = self.origin  # type: ignore[attr-defined]
        if origin != "" and not is_date(origin):
            raise InputError(f"origin is {origin!r}. Give the date of time 0, such as 2020-01-06.")
        return Clock(self._time_unit, origin and str(as_days(origin)))

    def most(self, path: str) -> int:
        """Give a bound on a whole-number parameter, to size arrays by even while the parameter is traced.

        Args:
            path: The path of a parameter that was declared with ``whole=True``.

        Returns:
            A plain integer, at least 1, that the parameter does not exceed.
        """
        return dict(self._ceilings)[path]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of each compartment."""
        return tuple(len(labels) for labels in self.axes().values())

    def _outcomes(self, with_totals: bool = False) -> dict[str, Outcome]:
        """Return the declared and added outcomes, and if asked their totals, as ``NAME.total``."""
        outcomes = {**self.outcomes(), **dict(self._added_outcomes)}
        if not with_totals or TOTAL in map(str.casefold, self.patches):
            return outcomes
        by_patch = {name: outcome for name, outcome in outcomes.items() if outcome._is_by_patch}
        return outcomes | {
            f"{name}.{TOTAL}": OverPatches.of(outcome) for name, outcome in by_patch.items()
        }

    def outcome_names(self, name: str | None = None) -> list[str]:
        """List the names of outcomes as single numbers, such as ``incidence.patch1``.

        Args:
            name: One outcome, in any letter case. ``incidence.total`` is that of all patches together.
                The default is every outcome that is not `on_request`.

        Returns:
            A name for each patch of each outcome, or one for an outcome that is not by patch.

        Example:
            >>> import jaxmal as jm
            >>> jm.load("assembly").outcome_names("incidence")
            ['incidence.patch1', 'incidence.patch2']
        """
        labels = [self.patches] if self.patches else []
        outcomes = self._outcomes(with_totals=name is not None)
        groups = {
            stem: dotted(stem, labels if outcome._is_by_patch else [])
            for stem, outcome in outcomes.items()
        }
        if name is None:
            usual = [stem for stem, outcome in outcomes.items() if not outcome.on_request]
            return [full_name for stem in usual for full_name in groups[stem]]
        singles = {full_name: [full_name] for group in groups.values() for full_name in group}
        known = singles | groups
        names = known.get(name)
        if not names:
            in_lower_case = {key.lower(): group for key, group in known.items()}
            names = in_lower_case.get(str(name).lower())
        if names is None:
            raise InputError(f"'{name}' is not an outcome. {suggest(str(name), known)}")
        return names
