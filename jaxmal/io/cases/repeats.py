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
    distinguishing = list(labels)
    for label in labels:
        others = [other for other in distinguishing if other != label]
        if rows.groupby(["place", "time", *others])["population"].nunique().max() <= 1:
            distinguishing = others
    # Parts that no label tells apart still differ in their number.
    rows["part"] = (
        rows.groupby(["place", "time", *distinguishing])["population"].rank("dense").fillna(1)
    )
    parts = rows.groupby([*_KEYS, *distinguishing, "part"])["population"].mean()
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


def _remedy(layout: Layout, row: int, other_row: int) -> str:
    """Say what to do about two rows of one place and period."""
    table = layout.table
    roles = layout.roles
    add_them = f"add them together: {option('repeats', 'sum')}"
    used = {column for columns in layout.uses.values() for column in columns}
    differ = [
        int(c) for c in np.flatnonzero(table.cells[row] != table.cells[other_row]) if c not in used
    ]
    order = ("indicator", "stratum", "category", "place", "text")
    distinguishing = sorted(
        (c for c in differ if roles[c].kind in order), key=lambda c: order.index(roles[c].kind)
    )
    if not distinguishing:
        is_unknown = len(layout.columns) == 1 and roles[layout.columns[0]].kind == "numbers"
        rows = f" If each row is one case, give {option('rows', True)}." if is_unknown else ""
        return f"Delete one, or {add_them}.{rows}"
    column = distinguishing[0]
    kind = roles[column].kind
    advice = choose_one(table, column)
    if kind in ("stratum", "place") and adds_up(table, column):
        advice += f"; or {add_them}"
    if kind in ("place", "text"):
        names = ",".join(table.header[c] for c in (*layout.uses.get("places", ()), column))
        advice += f". If these are places, give {option('place', names)}"
    if len(layout.columns) == 1 and roles[layout.columns[0]].kind == "numbers":
        advice += f". If each row is one case, give {option('rows', True)}"
    return advice + "."


def check_overlaps(layout: Layout, frame: pd.DataFrame) -> None:
    """Refuse a day that is counted twice for a place."""
    frame = frame.sort_values(["place", "start"], kind="stable")
    place, start, end = (frame[name].to_numpy() for name in ("place", "start", "end"))
    clash = (place[1:] == place[:-1]) & (start[1:] < end[:-1])
    if not clash.any():
        return
    i = int(clash.argmax())
    table = layout.table
    width = max(len(layout.columns), 1)
    (earlier_row, earlier_column), (later_row, _) = (
        divmod(int(c), width) for c in frame.index[i : i + 2]
    )
    other = (
        f"row {table.rows[earlier_row]}"
        if earlier_row != later_row
        else f"column {table.letters[layout.columns[earlier_column]]}"
    )
    name = f" for {show(layout.names[place[i]])}" if layout.names[place[i]] else ""
    at = layout.times.cell(int(frame["time"].iloc[i + 1]))
    if earlier_row != later_row and layout.time.shape[0] == 1:
        at += f" in row {table.rows[later_row]}"
    if start[i] != start[i + 1] or end[i] != end[i + 1]:
        span = " to ".join(str(days[i].astype("M8[D]")) for days in (start, end))
        dates = "" if layout.times.unit else f" ({span})"
        raise InputError(
            f"{at} overlaps the period in {other}{name}{dates}. "
            f"Correct or delete one of them, or give a shorter period: {option('period')}."
        )
    raise InputError(
        f"{at} repeats the period in {other}{name}. {_remedy(layout, earlier_row, later_row)}"
    )
