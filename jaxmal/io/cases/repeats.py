"""Several counts for one place and period: added on request, and otherwise explained."""

import numpy as np
import pandas as pd

from jaxmal.errors import InputError, warn
from jaxmal.io.cases.layout import Layout
from jaxmal.io.cases.rows import adds_up, choose_one
from jaxmal.io.tables.cells import show
from jaxmal.io.tables.headers import option

_KEYS = ["place", "start", "end"]


def _labels(layout: Layout) -> pd.DataFrame:
    """Give the columns that may tell apart the rows of one place and time, such as a sector or an age."""
    used = {column for columns in layout.uses.values() for column in columns}
    columns = [
        column
        for column, role in enumerate(layout.roles)
        if column not in used
        and role.kind in ("place", "code", "stratum", "category", "indicator", "text")
    ]
    return pd.DataFrame(
        layout.table.cells[:, columns], columns=list(map(str, columns)), dtype=object
    )


def _populations(layout: Layout, frame: pd.DataFrame) -> pd.Series:
    """Add populations over places and ages, but never over time, nor where one total is repeated."""
    rows = frame[[*_KEYS, "population"]].assign(time=layout.times.start[frame["time"]])
    labels = _labels(layout)
    rows = rows.join(labels)
    telling = list(labels)
    for label in labels:
        others = [other for other in telling if other != label]
        if rows.groupby(["place", "time", *others])["population"].nunique().max() <= 1:
            telling = others
    # Parts that no label tells apart still differ in their number.
    rows["part"] = rows.groupby(["place", "time", *telling])["population"].rank("dense").fillna(1)
    parts = rows.groupby([*_KEYS, *telling, "part"])["population"].mean()
    by_period = parts.groupby(_KEYS)
    return by_period.sum().where(by_period.count() == by_period.size())


def added(layout: Layout, frame: pd.DataFrame) -> pd.DataFrame:
    """Add the counts of each place and period. A covariate gets its mean."""
    known = frame["count"].notna()
    groups = frame[known].assign(cell=frame.index[known]).groupby(_KEYS)
    how = dict.fromkeys(("time", "start_year", "end_year", "cell"), "first")
    how |= dict.fromkeys(("count", "tested"), "sum")
    sums = groups.agg(
        {name: how.get(name, "mean") for name in [*frame, "cell"] if name not in _KEYS}
    )
    if "population" in frame:
        sums["population"] = _populations(layout, frame)
    sums = sums.reset_index()
    if len(partial := sums.merge(frame.loc[~known, _KEYS].drop_duplicates())):
        row, position = divmod(partial["cell"].iloc[0], len(layout.columns))
        warn(
            f"{layout.table.where(row, layout.columns[position])} is added to a count that is "
            f"missing, so the sum may be too low. Sums like this: {len(partial)}."
        )
    return sums.set_index("cell")


def _remedy(layout: Layout, one: int, two: int) -> str:
    """For two rows of one place and period."""
    table, roles, total = (
        layout.table,
        layout.roles,
        f"add them together: {option('repeats', 'sum')}",
    )
    used = {column for columns in layout.uses.values() for column in columns}
    differ = [int(c) for c in np.flatnonzero(table.cells[one] != table.cells[two]) if c not in used]
    order = ("indicator", "stratum", "category", "place", "text")
    telling = sorted(
        (c for c in differ if roles[c].kind in order), key=lambda c: order.index(roles[c].kind)
    )
    if not telling:
        is_unknown = len(layout.columns) == 1 and roles[layout.columns[0]].kind == "numbers"
        rows = f" If each row is one case, give {option('rows', True)}." * is_unknown
        return f"Delete one, or {total}.{rows}"
    column, kind = telling[0], roles[telling[0]].kind
    said = choose_one(table, column)
    if kind in ("stratum", "place") and adds_up(table, column):
        said += f"; or {total}"
    if kind in ("place", "text"):
        names = ",".join(table.header[c] for c in (*layout.uses.get("places", ()), column))
        said += f". If these are places, give {option('place', names)}"
    if len(layout.columns) == 1 and roles[layout.columns[0]].kind == "numbers":
        said += f". If each row is one case, give {option('rows', True)}"
    return said + "."


def check_overlaps(layout: Layout, frame: pd.DataFrame) -> None:
    """Refuse a day that is counted twice for a place."""
    frame = frame.sort_values(["place", "start"], kind="stable")
    place, start, end = (frame[name].to_numpy() for name in ("place", "start", "end"))
    clash = (place[1:] == place[:-1]) & (start[1:] < end[:-1])
    if not clash.any():
        return
    i, table, width = int(clash.argmax()), layout.table, max(len(layout.columns), 1)
    (one, first), (two, _) = (divmod(int(c), width) for c in frame.index[i : i + 2])
    other = (
        f"row {table.rows[one]}" if one != two else f"column {table.letters[layout.columns[first]]}"
    )
    name = f" for {show(layout.names[place[i]])}" if layout.names[place[i]] else ""
    at = layout.times.cell(int(frame["time"].iloc[i + 1]))
    if one != two and layout.time.shape[0] == 1:
        at += f" in row {table.rows[two]}"
    if start[i] != start[i + 1] or end[i] != end[i + 1]:
        span = " to ".join(str(days[i].astype("M8[D]")) for days in (start, end))
        raise InputError(
            f"{at} overlaps the period in {other}{name}{f' ({span})' * (not layout.times.unit)}. "
            f"Correct or delete one of them, or give a shorter period: {option('period')}."
        )
    raise InputError(f"{at} repeats the period in {other}{name}. {_remedy(layout, one, two)}")
