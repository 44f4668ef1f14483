"""When a model's interventions act, for figures and for warnings. No solve depends on this."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Intervention:
    """A description of when an intervention acts, for figures and warnings. It changes no result.

    A model lists these through `Abilities.interventions`. Each number may have a value for each patch.

    Args:
        label: Its name in words.
        size: How strong it is, such as its coverage. It is off where this is 0.
        start: When it begins.
        duration: How long each round lasts; 0 for an instant, or for a change that lasts.
        count: How many rounds there are.
        every: The time from the start of one round to that of the next.
        needs: The paths of the parameters that turn it on.
        terms: The prefixes of other paths that act only through it, such as ``"mda."``. A user who
            sets one of them while it is off gets a warning.

    Example:
        >>> import jaxmal as jm
        >>> jm.Intervention("MDA", size=0.8, start=2027.0, duration=0.25, count=2).spans()
        [(2027.0, 2027.25), (2028.0, 2028.25)]
    """

    label: str
    size: Any
    start: Any
    duration: Any = 0.0
    count: Any = 1
    every: Any = 1.0
    needs: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()

    def spans(self) -> list[tuple[float, float]]:
        """List the rounds that take place in any patch.

        Returns:
            The first and last time of each, in order.
        """
        numbers = self.size, self.start, self.duration, self.count, self.every
        rows = np.stack(np.broadcast_arrays(*numbers), axis=-1).reshape(-1, 5).tolist()
        return sorted(
            {
                (start + k * every, start + k * every + duration)
                for size, start, duration, count, every in rows
                for k in range(int(count) if size else 0)
            }
        )
