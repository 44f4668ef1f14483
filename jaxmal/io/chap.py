"""The file contract of CHAP, the platform in which ministries on DHIS2 run and compare forecasters."""

import datetime
import itertools
import json
import re
import shlex
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmal.core.model import Model
from jaxmal.errors import InputError, SolveError, warn
from jaxmal.inference.forecast import forecast
from jaxmal.names import some

SCENARIO_FILE = "scenario.toml"
_WEEK = datetime.timedelta(days=7)
#: A place that cannot be fitted gets draws around this many of its last counts.
_RECENT = 12
#: The dispersion of those draws.
_DISPERSION = 1.0


def project_file(samples: int) -> str:
    """Write the MLproject file. Its commands name this Python, since CHAP may have another."""
    program = f"{shlex.quote(sys.executable)} -m jaxmal".replace("{", "{{").replace("}", "}}")
    train = f"{program} chap-train {{train_data}} {{model}}"
    predict = (
        f"{program} chap-predict {SCENARIO_FILE} {{historic_data}} {{future_data}} {{out_file}} "
        f"--samples {samples}"
    )
    # JSON's strings are YAML's too.
    return (
        "name: jaxmal\n"
        "supported_period_type: any\n"
        "entry_points:\n"
        f"  train:\n    command: {json.dumps(train)}\n"
        f"  predict:\n    command: {json.dumps(predict)}\n"
    )


class _Period(NamedTuple):
    start: datetime.date
    end: datetime.date


def _period(label: str) -> _Period:
    if parts := re.fullmatch(r"(\d{4})-?(\d\d)", label):
        start = datetime.date(int(parts[1]), int(parts[2]), 1)
        return _Period(start, (start + datetime.timedelta(days=31)).replace(day=1))
    if parts := re.fullmatch(r"(\d{4})-?(W|S|SunW)(\d\d?)", label):
        start = datetime.date.fromisocalendar(int(parts[1]), 1, 1) + _WEEK * (int(parts[3]) - 1)
        start -= datetime.timedelta(days=parts[2] != "W")
        return _Period(start, start + _WEEK)
    first, last = map(datetime.date.fromisoformat, label.split("/"))
    return _Period(first, last + datetime.timedelta(days=1))


def _periods(labels: Iterable[str]) -> dict[str, _Period]:
    """Date each label, in order of time.

    Weeks from Sunday are numbered in several ways, which differ at the new year. So the first week
    of a year is taken to follow the 52nd or 53rd, whatever the calendar says.
    """
    periods = {}
    for label in set(labels):
        try:
            periods[label] = _period(label)
        except ValueError:
            raise InputError(
                f"The time_period '{label}' is none of 2021-06, 2021-W05, 2021-S05 and "
                "2021-01-04/2021-01-10."
            ) from None
    ordered = sorted(periods, key=lambda label: (label[:4], periods[label].start))
    shift = datetime.timedelta()
    for earlier, label in itertools.pairwise(ordered):
        start, end = periods[label]
        if re.search(r"(S|SunW)5[23]$", earlier) and re.search(r"(S|SunW)0?1$", label):
            shift = periods[earlier].end - start
        periods[label] = _Period(start + shift, end + shift)
    return {label: periods[label] for label in ordered}


def _read(path: Path, needed: tuple[str, ...]) -> pd.DataFrame:
    """Read every cell as text, so that a place called NA or 007 keeps its name."""
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    if missing := [name for name in needed if name not in table]:
        raise InputError(f"{path} has no column {missing[0]}, which CHAP's files have.")
    return table


def _history(historic: pd.DataFrame, periods: dict[str, _Period]) -> pd.DataFrame:
    counts = pd.to_numeric(historic["disease_cases"], errors="coerce")
    rows = pd.DataFrame(historic["time_period"].map(periods).tolist(), columns=["start", "end"])
    rows = rows.apply(pd.to_datetime).assign(place=historic["location"], count=counts.round())
    if "population" in historic:
        rows["population"] = pd.to_numeric(historic["population"], errors="coerce")
    return rows[np.isfinite(counts) & (counts >= 0)].sort_values("start", kind="stable")


def _fallback(
    history: pd.DataFrame, place: str, shape: tuple[int, int]
) -> Float[np.ndarray, "ahead samples"]:
    """Draw widely about a place's last counts, or with none, about those of all places."""
    recent = history.groupby("place").tail(_RECENT)
    is_of_place = recent["place"] == place
    counts = recent["count"][is_of_place] if is_of_place.any() else recent["count"]
    random = np.random.default_rng(0)
    means = random.choice(counts if len(counts) else [0], shape) + 0.1
    return random.poisson(means * random.gamma(1 / _DISPERSION, _DISPERSION, shape))


def _forecast(
    model: Model, history: pd.DataFrame, horizon: int, samples: int
) -> dict[str, np.ndarray]:
    """Give the samples of each place that can be forecast."""
    # By number, since two of CHAP's locations may differ only in letter case.
    numbers, places = pd.factorize(history["place"])
    names = [f"{place} ({number + 1})" for number, place in enumerate(places)]
    try:
        result = forecast(
            model, history.assign(place=np.array(names)[numbers]), horizon, samples=samples
        )
    except (InputError, SolveError) as error:
        warn(f"No place could be fitted. {error}")
        return {}
    drawn = result["samples.count"].sel(place=names).values
    return {
        place: draws for place, draws in zip(places, drawn, strict=True) if np.isfinite(draws).all()
    }


def predictions(model: Model, historic_file: Path, future_file: Path, samples: int) -> pd.DataFrame:
    """Give finite samples for each row of the future file, under its own labels."""
    historic = _read(historic_file, ("time_period", "location", "disease_cases"))
    future = _read(future_file, ("time_period", "location"))
    periods = _periods([*historic["time_period"], *future["time_period"]])
    history = _history(historic, periods)
    wanted = pd.to_datetime(future["time_period"].map(lambda label: periods[label].start))
    usual_length = np.mean([(end - start).days for start, end in periods.values()])
    origin = history["end"].max() if len(history) else wanted.min()
    steps = np.rint((wanted - origin).dt.days / usual_length).astype(int)
    if (steps < 0).any():
        raise InputError(f"{future_file} has periods that {historic_file} has counts for.")
    horizon = int(steps.max()) + 1
    by_place = _forecast(model, history, horizon, samples) if len(history) else {}
    if unfitted := [place for place in future["location"].unique() if place not in by_place]:
        warn(f"These get wide draws about recent counts, in place of a forecast: {some(unfitted)}.")
        by_place |= {place: _fallback(history, place, (horizon, samples)) for place in unfitted}
    values = [by_place[place][step] for place, step in zip(future["location"], steps, strict=True)]
    drawn = pd.DataFrame(np.array(values, int), columns=[f"sample_{n}" for n in range(samples)])
    return pd.concat([future[["time_period", "location"]], drawn], axis=1)
