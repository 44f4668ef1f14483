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
    """How to follow a place's reported cases.

    Args:
        path: The parameter that a forecast gives a season and a drift.
        matching: From each place's reported cases a head a year, values by path whose steady state
            has about as many. Give it only for a model that starts at its steady state.
    """

    path: str
    matching: Callable[[ByPlace], Mapping[str, ByPlace]] | None = None


@dataclasses.dataclass(frozen=True)
class Stiff:
    """Fast states that take short steps by themselves, while the rest take long ones.

    Args:
        states: They are not people, and no other state or lag may act on them.
        rate: A bound on their fastest rate, in the model's unit of time. It is a plain number.
    """

    states: tuple[str, ...]
    rate: float


@dataclasses.dataclass(frozen=True)
class Equilibrium:
    """A steady state in closed form, for the model's parameter ``eir``.

    Args:
        by_age: Its quantities by name, each one number or one for each of the setting ``ages``.
        prevalence: That which a survey would find: by PCR if its argument is true.
        lasts_until: Whether a run is sure to stay there until a time. Where it is not, an EIR is
            found from the output ``survey_prevalence`` at the setting ``survey.time``.
    """

    by_age: Callable[[], Mapping[str, ArrayLike]]
    prevalence: Callable[[bool], Float[Array, ""]]
    lasts_until: Callable[[float], bool] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Abilities:
    """What `Model.abilities` returns. Each is optional, and a tool that needs one names it.

    Those that depend on the model's values are given as methods, which are called when needed.

    Args:
        transmission: For forecasts, and for fits with a season or a drift.
        equilibrium: For `equilibrium`, `eir_from_prevalence` and `allocate`.
        infected: The compartments that hold infection. A place is clear when they are empty.
        interventions: What figures mark. By default they are read from the schedules and events.
        idle: By path, why a parameter cannot reach a result. It is told the paths that a tool
            varies, and whether the result is a steady state. Setting such a parameter is warned of.
        handed_out: From a time, the totals until then of counters that no flow feeds, since they
            leap at set times.
        stiff: States that take short steps by themselves.
        pruned: From the paths that a tool varies, a quicker model with the same outcomes.
        caveat: What users should know of its answers about interventions. It is added to sweeps,
            thresholds and plans, and to any other result in which an intervention is on.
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
