"""Lengthen a problem's drifts to whole years, so that one kernel serves a file for a year of its growth.

The spare knots lie after the run and stay at zero. Only the kernel sees them.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jaxmal.core.copies import replaced
from jaxmal.core.model import Model
from jaxmal.core.paths import resolve, scalar_paths
from jaxmal.core.table import Table
from jaxmal.inference.problem import Problem


@dataclasses.dataclass(frozen=True)
class Lengthened:
    """A problem's model and paths, as its kernels take them.

    Attributes:
        knots: The paths of the effects' knots, with the spare ones.
        columns: Where each of the problem's paths is, among those of its unknowns and then `knots`.
        ranks: For each of those, its number among the paths that are differentiated, or -1.
    """

    model: Model
    knots: tuple[str, ...]
    columns: Int[np.ndarray, " paths"]
    ranks: Int[np.ndarray, " all_paths"]

    def rows(
        self, values: Float[np.ndarray, "points paths"]
    ) -> Float[np.ndarray, "points all_paths"]:
        """Put zeros for the spare knots among the values at the problem's paths."""
        rows = np.zeros((len(values), len(self.ranks)))
        rows[:, self.columns] = values
        return rows


def _in_whole_years(knots: int) -> int:
    """Round up a drift's number of knots. It has one at the start of the run, and then one a month."""
    return knots + -(knots - 1) % 12


def _with_spare_knots(drift: Table, month: float) -> Table:
    spare = _in_whole_years(len(drift.times)) - len(drift.times)
    later = drift.times[-1] + month * np.arange(1, spare + 1)
    zeros = np.zeros((*np.shape(drift.values)[:-1], spare))
    values = np.concatenate([drift.values, zeros], axis=-1)
    return replaced(drift, times=(*drift.times, *later.tolist()), values=values)


def lengthened(problem: Problem) -> Lengthened:
    model = problem.model
    effects = problem.effects
    reaches_data = dict(zip(effects.paths, effects.reaches_data, strict=True))
    is_differentiated = {
        knot: reaches for knot, reaches in reaches_data.items() if not knot.startswith("drift.")
    }
    for path in effects.drifts:
        parameter = resolve(model, path).parameter
        drift = _with_spare_knots(getattr(model, parameter.name), model._clock.year / 12)
        model = replaced(model, **{parameter.name: drift})
        for of_place in np.reshape(scalar_paths(model, parameter), (-1, len(drift.times))).tolist():
            reaching = _in_whole_years(sum(reaches_data.get(knot, False) for knot in of_place))
            is_differentiated |= {knot: at < reaching for at, knot in enumerate(of_place)}

    named = len(problem.unknowns.paths)
    column_of = {knot: at for at, knot in enumerate(is_differentiated, named)}
    columns = np.array([*range(named), *(column_of[knot] for knot in effects.paths)], int)
    has_rank = np.array([True] * named + list(is_differentiated.values()), bool)
    ranks = np.where(has_rank, has_rank.cumsum() - 1, -1)
    return Lengthened(model, tuple(is_differentiated), columns, ranks)
