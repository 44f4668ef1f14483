"""Coordinates in which a posterior is nearly a standard normal, even along a curved ridge.

Laplace's approximation has straight axes. A step along a loose one leaves a curved ridge, and the
predictions then miss the data. So after that step, the tighter axes are moved to put the
predictions back. Each move depends on looser axes alone. The map is therefore a shear, which
keeps volumes, and densities need no Jacobian however well or badly a move has done.
"""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jaxmal.inference.curvature import information_at
from jaxmal.inference.problem import Positions
from jaxmal.inference.search import Search

Standard = Float[np.ndarray, "points axes"]
Reader = Callable[[Positions], Float[np.ndarray, "points rows"]]
#: On the unconstrained scale, the widest that an axis is taken to be.
_WIDEST = 3.0
#: The widths that part the levels.
_LEVELS = (0.2, 0.025)
#: A move is done when it is this close, in standard deviations.
_CLOSE = 0.2
_MOST_SOLVES = 10
_LONGEST_MOVE = 1.0


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """A map from standard normal draws to points of the posterior.

    Attributes:
        mode: A search that has ended at the posterior's mode.
        axes: One standard deviation along each, from the loosest to the tightest.
        levels: Where each level of axes begins. With one level, the axes stay straight.
    """

    mode: Search
    axes: Float[np.ndarray, "entries axes"]
    levels: tuple[int, ...] = (0,)

    @classmethod
    def straight(cls, mode: Search, is_drawn: Bool[np.ndarray, " entries"]) -> "Coordinates":
        """Make the coordinates of Laplace's approximation, for the entries that are drawn."""
        values, vectors = np.linalg.eigh(information_at(mode)[np.ix_(is_drawn, is_drawn)])
        widths = np.maximum(values, _WIDEST**-2) ** -0.5
        return cls(mode, np.eye(len(is_drawn))[:, is_drawn] @ vectors * widths)

    @property
    def size(self) -> int:
        return self.axes.shape[1]

    def following_ridges(self) -> "Coordinates":
        """Group the axes into levels by their width, so that tighter ones can follow looser ones."""
        widths = np.linalg.norm(self.axes, axis=0)
        firsts = {0, *(int((widths > width).sum()) for width in _LEVELS)} - {self.size}
        return dataclasses.replace(self, levels=tuple(sorted(firsts)))

    def points(self, standard: Standard, read: Reader) -> Positions:
        """Map standard draws to points. `read` solves the model, which only curved axes need."""
        shifts = np.zeros_like(standard)
        for first, last in itertools.pairwise([*self.levels, self.size]):
            shifts[:, first:last] += standard[:, first:last]
            if last < self.size:
                shifts = self._back_on_the_ridge(shifts, last, read)
        return self.mode.point + shifts @ self.axes.T

    def _misses(self, shifts: Standard, first: int, read: Reader) -> Standard:
        """Measure how far the predictions place each axis from `first` on from the ridge."""
        posterior = self.mode.posterior
        expansion = self.mode.expansion
        linked = posterior.problem.likelihood.linked
        steps = shifts @ self.axes.T
        points = self.mode.point + steps
        with np.errstate(all="ignore"):
            change = linked(posterior.expected(points, read(points))) - linked(expansion.expected)
            unforeseen = (change - steps @ expansion.slopes.T) * expansion.scores.weight
            return shifts[:, first:] + unforeseen @ (expansion.slopes @ self.axes[:, first:])

    def _back_on_the_ridge(self, shifts: Standard, first: int, read: Reader) -> Standard:
        """Take secant steps on the axes from `first` on. Each point keeps the best that it reaches."""
        best = shifts.copy()
        misses = self._misses(shifts, first, read)
        rates = np.ones(len(shifts))
        for _ in range(_MOST_SOLVES):
            distances = np.sqrt((misses**2).mean(1))
            active = np.flatnonzero((distances > _CLOSE) & np.isfinite(distances))
            if not active.size:
                break
            moves = -rates[active, None] * misses[active]
            lengths = abs(moves @ self.axes[:, first:].T).max(1, keepdims=True)
            moves /= np.maximum(lengths / _LONGEST_MOVE, 1)
            tried = best[active] + np.pad(moves, ((0, 0), (first, 0)))
            with np.errstate(all="ignore"):
                new_misses = self._misses(tried, first, read)
                change = new_misses - misses[active]
                secant = (moves * change).sum(1) / (change**2).sum(1)
                is_better = np.sqrt((new_misses**2).mean(1)) < distances[active]
            rates[active] = np.where(
                is_better & (secant > 0), np.minimum(secant, 4 * rates[active]), rates[active] / 3
            )
            improved = active[is_better]
            best[improved] = tried[is_better]
            misses[improved] = new_misses[is_better]
        return best
