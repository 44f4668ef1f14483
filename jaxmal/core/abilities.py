"""What a model can tell the tools beyond its equations."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmal.core.interventions import Intervention

ByPlace = Float[np.ndarray, " places"]


@dataclasses.dataclass(frozen=True)
class Transmission:
    """The parameter through which a model follows a place's reported cases; see `Abilities`.

    Args:
        path: The parameter that a forecast gives a season and a drift.
        matching: A function that takes each place's reported cases a head a year. It returns values
            by path, one for each place, whose steady state has about as many cases. Give it only for
            a model that starts at its steady state.

    Example:
        >>> import jaxmal as jm
        >>> abilities = jm.Abilities(transmission=jm.Transmission("biting_rate"))
        >>> abilities.transmission == jm.load("assembly").abilities().transmission
        True
    """

    path: str
    matching: Callable[[ByPlace], Mapping[str, ByPlace]] | None = None


@dataclasses.dataclass(frozen=True)
class Stiff:
    """Fast states that take short steps by themselves, while the rest take long ones; see `Abilities`.

    Args:
        states: Their names. They may not be compartments, and no other state or lag may act on them.
        rate: A plain number that bounds their fastest rate, in the model's unit of time.

    Example:
        Larvae that turn over up to twice a day, in a model that counts years:

        >>> import jaxmal as jm
        >>> jm.Abilities(stiff=jm.Stiff(("larvae",), rate=2 * 365.0)).stiff
        Stiff(states=('larvae',), rate=730.0)
    """

    states: tuple[str, ...]
    rate: float


@dataclasses.dataclass(frozen=True)
class Equilibrium:
    """A model's steady state in closed form, at the value of its parameter ``eir``; see `Abilities`.

    The model has to declare ``eir`` and the setting ``ages``. Each field is usually one of its methods.

    Args:
        by_age: A function that returns the steady state's quantities by name. Each is one number, or
            one for each of ``ages``.
        prevalence: A function that returns the prevalence that a survey would find: by PCR if its
            argument is true.
        lasts_until: A function that says whether a run is sure to stay at the steady state until a
            given time. Where it is not, an EIR is found from the output ``survey_prevalence`` at the
            setting ``survey.time``.

    Example:
        >>> import jaxmal as jm
        >>> equilibrium = jm.load("griffin").abilities().equilibrium
        >>> bool(equilibrium.prevalence(True) > equilibrium.prevalence(False))  # PCR finds more.
        True
    """

    by_age: Callable[[], Mapping[str, ArrayLike]]
    prevalence: Callable[[bool], Float[Array, ""]]
    lasts_until: Callable[[float], bool] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Abilities:
    """What a model tells the tools beyond its equations, as `Model.abilities` returns it.

    Each field is optional, and a tool that needs a missing one names it. Those that depend on the
    model's values are functions, usually its methods, which are called when needed.

    Args:
        transmission: A `Transmission`, for forecasts and for fits with a season or a drift.
        equilibrium: An `Equilibrium`, for `equilibrium`, `eir_from_prevalence` and `allocate`.
        infected: The compartments that hold infection. A place is clear when they are empty.
        interventions: A function that lists each `Intervention` for figures to mark. By default they
            are read from the schedules and events.
        idle: A function of the paths that a tool varies, and of whether its result is a steady state.
            It returns, by path, why a parameter cannot affect the result. A user who sets such a
            parameter gets a warning.
        handed_out: A function of a time. It returns the totals until then of counters that no flow
            feeds since they jump at set times, such as nets given out.
        stiff: A `Stiff`, for states that take short steps by themselves.
        pruned: A function of the paths that a tool varies. It returns a quicker model of the same
            class, with the same outcomes.
        caveat: What users should know of the model's answers about interventions. It is added to
            sweeps, thresholds and plans, and to any other result in which an intervention is on.

    Example:
        >>> import jaxmal as jm
        >>> class Forecastable(jm.Model):
        ...     compartments = ("S", "I")
        ...     force: float = jm.parameter(0.5, "The force of infection", unit="per year")
        ...
        ...     def initial(self):
        ...         return {"S": 1000.0}
        ...
        ...     def flows(self, y, now):
        ...         return [jm.Flow("S", "I", self.force, count="cases"), jm.Flow("I", "S", 2.0)]
        ...
        ...     def abilities(self):
        ...         return jm.Abilities(transmission=jm.Transmission("force"), infected=["I"])
        >>> Forecastable().abilities().transmission.path
        'force'
    """

    transmission: Transmission | None = None
    equilibrium: Equilibrium | None = None
    infected: Sequence[str] = ()
    interventions: Callable[[], Sequence[Intervention]] | None = None
    idle: Callable[[Collection[str], bool], Mapping[str, str]] = lambda varied, is_steady: {}
    handed_out: Callable[[Float[Array, ""]], Mapping[str, ArrayLike]] = lambda t: {}
    stiff: Stiff = dataclasses.field(default_factory=lambda: Stiff((), 0.0))
    pruned: Callable[[Collection[str]], Any] | None = None
    caveat: str = ""
