"""What a campaign within the counts did: the counts that followed it, against those expected without it.

A fit to all counts would take the campaign's effect from the model, and so always find one. Here the
fit sees only what came before, and the comparison is with what was reported.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmal.planning.district_fit import Setup, fitted
from jaxmal.planning.evidence import Evidence

#: In years. Rounds of one measure that are closer than this are one campaign.
_LONGEST_PAUSE = 1.5
#: The years of counts that are needed before a campaign, and after it.
_YEARS_BEFORE = 0.45
_YEARS_AFTER = 0.2
#: The years of counts that are read after its last round.
_FOLLOW_UP = 1.0


class Impact(NamedTuple):
    """The counts that were `reported` after one campaign, and those expected without it."""

    district: str
    measure: str
    date: float
    #: When the counts that were compared end.
    end: float
    reported: float
    #: Draws of their sum, had there been no such campaign.
    counterfactual: Float[np.ndarray, " draws"]
    doubts: tuple[str, ...]


def _campaigns(rounds: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Group the rounds of each measure into campaigns."""
    for _, of_measure in rounds.groupby("measure"):
        numbers = (of_measure["date"].diff() > _LONGEST_PAUSE).cumsum()
        yield from (campaign for _, campaign in of_measure.groupby(numbers))


def _years(counts: pd.DataFrame) -> float:
    return float((counts["end"] - counts["start"]).sum())


def impacts(setup: Setup, district: Evidence, rounds: pd.DataFrame, seed: int) -> list[Impact]:
    """Estimate the impact of each campaign that has counts on both sides."""
    results = []
    counts = district.counts
    for campaign in _campaigns(rounds[rounds["date"] < district.last]):
        first, last = campaign["date"].min(), campaign["date"].max()
        before = district.before(first)
        after = counts[(counts["start"] >= first) & (counts["start"] < last + _FOLLOW_UP)]
        if _years(before.counts) < _YEARS_BEFORE or _years(after) < _YEARS_AFTER:
            continue
        fit = fitted(setup, before, rounds.drop(campaign.index), seed)
        fevers = fit.readings()[:, setup.timeline.rows_of(after)]
        without = fit.reported(fevers, np.random.default_rng(seed)).sum(1)
        results.append(
            Impact(
                district=district.name,
                measure=campaign["measure"].iloc[0],
                date=first,
                end=after["end"].max(),
                reported=after["count"].sum(),
                counterfactual=without,
                doubts=fit.draws.doubts,
            )
        )
    return results
