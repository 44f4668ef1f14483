"""What happens at an instant: at a given time, or when the state reaches a level."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import ArrayLike

from jaxmal.core.flows import Flow, Named, align


@dataclasses.dataclass(frozen=True)
class Transfer:
    """A share of `source` that moves to `destination` at once, as in a round of MDA.

    What is saved at exactly `time` is the state before it, and it counts in the period that
    begins then. ``now.NAME`` is 0 before it and 1 after.

    Args:
        time: In decimal years. Like a rate, it may have the model's first axes.
        source: A compartment, or several that share the share.
        destination: A compartment, or None for those who leave the model.
        share: From 0 to 1, with the same axes as a rate.
        count: Counters that those who move add to.
    """

    time: Any
    source: str | Sequence[str]
    destination: str | None
    share: Any
    count: str | Sequence[str] = ()

    def _flow(self, happens: ArrayLike, strata: tuple[int, ...]) -> Flow:
        """The flow that moves the share in one unit of time, wherever it `happens`."""
        what = f"of the transfer from {self.source} to {self.destination}"
        share = align(self.share, strata, f"The share {what}")
        rate = share * align(happens, strata, f"The time {what}")
        return Flow(self.source, self.destination, rate, self.count)


@dataclasses.dataclass(frozen=True)
class Trigger:
    """Fires once, when ``condition(y)`` first rises through 0, as for an outbreak response.

    ``now.NAME`` is 0 before that and 1 after. A condition with a value for each patch fires for
    each by itself. One that starts above 0 has to fall to 0 before it can fire.
    """

    condition: Callable[[Named], ArrayLike]
