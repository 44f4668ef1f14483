"""Places that look like totals of other places, and would be counted twice."""

import numpy as np
import pandas as pd

from jaxmal.io.cases.vocabulary import is_total, senses
from jaxmal.io.tables.headers import words

_AREAS = {"zone", "zona", "region", "regiao", "province", "provincia", "district", "distrito"}


def find_totals(names: list[str], counts: pd.DataFrame) -> list[str]:
    """Find the `names` that look like totals. `counts` has start, count, and place as a position."""
    if counts["place"].nunique() < 2:
        return []
    by_place = counts.groupby("place")["count"].agg(["mean", "sum", "size"])
    name_words = [words(names[place]) for place in by_place.index]
    is_suspect = np.array(
        [
            bool(name) and (any(map(is_total, name)) or all("whole" in senses(w) for w in name))
            for name in name_words
        ]
    )
    # A few large zones among many facilities. "Balaka District Hospital" is not one.
    is_area = np.array([bool(_AREAS & {*name[:1], *name[-1:]}) for name in name_words])
    if is_area.mean() <= 0.5:
        others = by_place["mean"][~is_area]
        is_suspect |= (
            is_area & (by_place["mean"] > min(5 * others.median(), 1.5 * others.max())).to_numpy()
        )
    # With a random weight for each period, equal weighted sums mean equal series.
    periods, distinct = pd.factorize(counts["start"])
    weights = np.random.default_rng(0).integers(1, 2**40, len(distinct))
    weighted = pd.Series(
        weights[periods] * counts["count"].clip(-1e15, 1e15).to_numpy().astype(np.int64)
    )
    sums = weighted.groupby(counts["place"].to_numpy()).sum().tolist()
    running = np.cumsum([0, *sums], dtype=object).tolist()
    position = {value: i for i, value in enumerate(running)}
    parts = np.cumsum([0, *(value != 0 for value in sums)])
    is_large = (by_place["size"] > 1) & (by_place["sum"] >= 30)  # Small counts coincide.
    for i in np.flatnonzero(is_large):
        before = position.get(running[i] - sums[i], i)
        after = position.get(running[i + 1] + sums[i], i)
        neighbours = max(parts[i] - parts[before], parts[after] - parts[i + 1])
        is_suspect[i] |= neighbours > 1 or (2 * sums[i] == running[-1] and parts[-1] > 2)
    return [names[place] for place in by_place.index[is_suspect]]
