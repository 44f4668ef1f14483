"""What a model can tell the tools beyond its equations."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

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


@dataclasses.dataclass(frozen=True, kw_only=True)
class Abilities:
    """What `Model.abilities` returns. Each is optional, and a tool that needs one names it.

    Args:
        transmission: For forecasts, and for fits with a season or a drift.
    """

    transmission: Transmission | None = None
