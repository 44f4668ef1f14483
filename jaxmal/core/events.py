"""What happens at an instant: at a given time, or when the state reaches a level."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import ArrayLike

from jaxmal.core.flows import Flow, Named, align


@dataclasses.dataclass(frozen=True)
class Transfer:
    """An event that moves a share of `source` to `destination` at once, as a round of MDA does.

    What is saved at exactly `time` is the state before the transfer, which counts in the period that
    begins then. ``now.NAME`` is 0 before it and 1 after.

    Args:
        time: A number in the model's unit of time. Like a rate, it may have the model's first axes.
        source: A compartment, or several that each lose the same share.
        destination: A compartment, or None for those who leave the model.
        share: From 0 to 1, with the same axes as a rate.
        count: One or more counters that those who move add to.

    Example:
        >>> import jaxmal as jm
        >>> class OneRound(jm.Model):
        ...     compartments = ("S", "I")
        ...
        ...     def initial(self):
        ...         return {"S": 800.0, "I": 200.0}
        ...
        ...     def events(self):
        ...         return {"mda": jm.Transfer(0.5, "I", "S", share=0.8, count="cured")}
        ...
        ...     def flows(self, y, now):
        ...         return [jm.Flow("I", "S", 0.1)]
        >>> print(f"{jm.evaluate(OneRound(end=1), 'I'):.0f}")
        36
    """

    time: Any
    source: str | Sequence[str]
    destination: str | None
    share: Any
    count: str | Sequence[str] = ()

    def _flow(self, happens: ArrayLike, strata: tuple[int, ...]) -> Flow:
        """Make the flow that moves the share in one unit of time, wherever `happens` is 1."""
        what = f"of the transfer from {self.source} to {self.destination}"
        share = align(self.share, strata, f"The share {what}")
        rate = share * align(happens, strata, f"The time {what}")
        return Flow(self.source, self.destination, rate, self.count)


@dataclasses.dataclass(frozen=True)
class Trigger:
    """An event that fires once, when the states reach a level, as an outbreak response does.

    ``now.NAME`` is 0 before it fires and 1 after.

    Args:
        condition: A function of the states `y`. The trigger fires when its value first rises through
            0, so write ``y.I - 100`` for ``y.I > 100``. One that starts above 0 has to fall to 0
            before it can fire. With a value for each patch, it fires for each by itself.

    Example:
        Growth stops once there are 100 cases.

        >>> import jaxmal as jm
        >>> class Responding(jm.Model):
        ...     compartments = ("I",)
        ...
        ...     def initial(self):
        ...         return {"I": 10.0}
        ...
        ...     def events(self):
        ...         return {"response": jm.Trigger(lambda y: y.I - 100)}
        ...
        ...     def flows(self, y, now):
        ...         return [jm.Flow(None, "I", 3.0 * y.I * (1 - now.response))]
        >>> print(f"{jm.evaluate(Responding(end=2), 'I'):.0f}")
        100
    """

    condition: Callable[[Named], ArrayLike]
