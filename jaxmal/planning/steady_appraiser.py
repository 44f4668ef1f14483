"""Appraise options from each district's steady state, whose EIR is solved from its prevalence.

Its uncertainty is the ranges of prevalence and resistance. Measures do least at low prevalence with
high resistance, and most at the opposite corner. A draw puts each district between its own corners.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from jaxmal.analysis.equilibrium import closed_form
from jaxmal.analysis.survey import eir_from_prevalence
from jaxmal.batches.retries import Report
from jaxmal.batches.sweeping import solve_batch
from jaxmal.core.declarations import parameters_of
from jaxmal.core.derived import abilities_of
from jaxmal.core.editing import in_float64, single_value
from jaxmal.core.model import Model
from jaxmal.core.paths import resolve, resolve_distinct
from jaxmal.core.values import as_numbers
from jaxmal.errors import InputError, ignoring_warnings, warn
from jaxmal.planning.appraisal import (
    ONE_WIDTH,
    Appraisal,
    Drawn,
    Shortlist,
    Totals,
    check_counters,
    first_alike,
    in_quickest_precision,
    measure_costs,
)
from jaxmal.planning.evidence import RANGES, district_names
from jaxmal.planning.knapsack import Allowed, Choice
from jaxmal.planning.options import Menu
from jaxmal.progress import progress_bar

#: Assumed, where a district has no range: a factor on the odds of prevalence, and a step in resistance.
_ODDS_FACTOR = 1.3
_RESISTANCE_STEP = 0.15
_DRAWS = 50
_LEFT_OUT = {
    "unreachable": "no EIR up to 2,000 gives so high a prevalence",
    "too_low": "the model cannot keep up so low a prevalence",
    "missing": "the prevalence is blank",
    "invalid": "the values break a constraint of the model",
    "failed": "a run could not be solved within tolerance",
}


def _checked(model: Model, districts: pd.DataFrame) -> pd.DataFrame:
    """Give numbers by district, under the model's own spelling of each path."""
    for needed in ("population", "prevalence"):
        if needed not in districts or districts.empty:
            raise InputError(f"The districts need rows, and a column {needed}.")
    names = pd.Index(district_names(districts), dtype=object)
    columns = {}
    for name, column in districts.drop(
        columns=["district", "tested", "survey_date"], errors="ignore"
    ).items():
        values = as_numbers(column.to_numpy(), str(name))
        is_share = name in ("prevalence", *RANGES)
        for district, value in zip(names, values, strict=True):
            if not is_share:
                address = resolve(model, name)
                address.parameter.check(f"{district}: {address.path}", value)
            elif value < 0 or value > 1:
                raise InputError(f"{district}: {name} is {value:g}. Give a share, 0 to 1.")
        columns[name if is_share else resolve(model, name).path] = values
    if "resistance" not in columns and model.get("resistance") is not None:
        columns["resistance"] = model.get("resistance")
    return pd.DataFrame(columns, names)


def _end_of_range(table: pd.DataFrame, name: str, sign: int) -> pd.Series:
    """Give the low (-1) or high (1) end of a column's range, assuming one where the table has none."""
    middle = table[name]
    raised = middle * _ODDS_FACTOR**sign
    assumed = (
        raised / (1 - middle + raised) if name == "prevalence" else middle + sign * _RESISTANCE_STEP
    )
    column = f"{name}_{'low' if sign < 0 else 'high'}"
    values = table.get(column, assumed).fillna(assumed).clip(0, 1)
    if len(wrong := table.index[sign * (values - middle) < 0]):
        raise InputError(f"{wrong[0]}: {column} is on the wrong side of its {name}.")
    return values


def corners(table: pd.DataFrame) -> pd.DataFrame:
    """List the districts at their least favourable corner, and under them at the most."""
    parts = []
    for sign in (-1, 1):
        part = table.drop(columns=list(RANGES), errors="ignore")
        part["prevalence"] = _end_of_range(table, "prevalence", sign)
        if "resistance" in table:
            part["resistance"] = _end_of_range(table, "resistance", -sign)
        parts.append(part)
    return pd.concat(parts)


def between_corners(least: np.ndarray, middle: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Draw each district, along the first axis, at its own point between its corners."""
    positions = 2 * stats.qmc.LatinHypercube(len(middle), rng=0).random(_DRAWS) - 1
    positions = positions.reshape(*positions.shape, *[1] * (middle.ndim - 1))
    return middle + abs(positions) * np.where(positions < 0, least - middle, most - middle)


class _Runs(NamedTuple):
    eir: Float[np.ndarray, " districts"]
    status: np.ndarray
    #: NaN where an option was not run, or its district failed.
    totals: Float[np.ndarray, "districts options readings"]


class SteadyAppraiser:
    """The `Appraiser` of a model that declares an equilibrium, such as `imperial`."""

    def __init__(
        self, model: Model, districts: pd.DataFrame, menu: Menu, pcr: bool, progress: bool | None
    ) -> None:
        equilibrium = abilities_of(model).equilibrium
        if equilibrium is None or equilibrium.lasts_until is None:
            raise InputError(
                f"The model '{model.name}' cannot be calibrated to a district and given each "
                "option. Use programme or imperial, a scenario based on one, or a subclass."
            )
        table = _checked(model, districts)
        self.districts = table.index.tolist()
        self.tolerance = model.solver_tolerance
        self._model = in_float64(model)
        self._menu = menu
        self._pcr = pcr
        self._progress = progress
        self._table = table.drop(columns=list(RANGES), errors="ignore")
        self._corners = corners(table)
        self._district_paths = [path for path in self._table if path != "prevalence"]
        self._option_paths = list(
            dict.fromkeys(path for option in menu.options for path in option.values)
        )
        first = self._first_district()
        unchanged = {path: single_value(first, path) for path in self._option_paths}
        self._option_values = np.array(
            [[*(unchanged | option.values).values()] for option in menu.options]
        )
        self._run = in_quickest_precision(self._for_the_years(first))
        self._readout = Totals(self._run.end - menu.years, menu.priced_counters)

    def _first_district(self) -> Model:
        """Check the districts' columns and the options against the model."""
        if clashes := sorted({"eir", *self._option_paths} & set(self._district_paths)):
            why = "found from the prevalence" if clashes[0] == "eir" else "set by the options"
            message = f"The districts have a column {clashes[0]}, but that is {why}."
            if clashes[0].startswith("nets"):
                message += " For nets already in use, give existing_nets.coverage."
            raise InputError(message)
        resolve_distinct(self._model, ["eir", *self._district_paths, *self._option_paths])
        first = self._model.set(self._table[self._district_paths].iloc[0].to_dict())
        for option in self._menu.options:
            first.set(option.values)
        check_counters(first, self._menu)
        return first

    def _for_the_years(self, first: Model) -> Model:
        """Run the model to the plan's end. Time that it would spend at equilibrium is left out."""
        table = self._table
        path = first.campaign().start  # type: ignore[union-attr]
        if path in table:
            raise InputError(f"The plan begins at {path}, so set that once for all districts.")
        begin = single_value(first, path)
        if begin < first.start:
            raise InputError(f"The plan begins at {path}, {begin:g}. Set it to start or later.")
        dated = [parameter.path for parameter in parameters_of(first) if parameter.is_date]
        earliest = min(table[k].min() if k in table else single_value(first, k) for k in dated)
        lasts_until = closed_form(first).lasts_until
        is_steady = earliest >= begin and lasts_until is not None and lasts_until(begin)
        return first.set(start=begin if is_steady else first.start, end=begin + self._menu.years)

    def _solved(self, table: pd.DataFrame, wanted: Allowed, report: Report) -> _Runs:
        """Solve each district's EIR from its prevalence, and run the options that are `wanted`."""
        values = table[self._district_paths]
        # The caller names the districts that failed.
        with ignoring_warnings(".* points failed"):
            prevalences = table["prevalence"].to_numpy()
            calibrated = eir_from_prevalence(self._model, prevalences, points=values, pcr=self._pcr)
        eir = calibrated["eir"].values
        status = calibrated["status"].values.copy()
        report(int(wanted[status != "found"].sum()))
        wanted = wanted & (status == "found")[:, None]
        readout = self._readout
        totals = np.full((*wanted.shape, len(readout.burdens) + len(readout.handed_out)), np.nan)
        districts, options = np.nonzero(wanted)
        if districts.size:
            paths = ("eir", *self._district_paths, *self._option_paths)
            of_districts = np.column_stack([eir, values])
            points = np.column_stack([of_districts[districts], self._option_values[options]])
            readings, _ = solve_batch(self._run, paths, points, readout, ONE_WIDTH, report)
            totals[wanted] = readings[:, : totals.shape[2]]
        status[(wanted & np.isnan(totals[..., 0])).any(1)] = "failed"
        totals[status != "found"] = np.nan
        return _Runs(eir, status, totals)

    def _runs(self, table: pd.DataFrame, wanted: Allowed, unit: str) -> _Runs:
        """Run districts that differ only in their people once, and scale the results."""
        people = table["population"].to_numpy()
        firsts = first_alike([row.tobytes() for row in table.drop(columns="population").to_numpy()])
        if not self._scales_with_population(table, firsts):
            firsts = np.arange(len(table))
        solved, copies = np.unique(firsts, return_inverse=True)
        needed = np.zeros((len(solved), wanted.shape[1]), bool)
        np.logical_or.at(needed, copies, wanted)
        with progress_bar(int(needed.sum()), unit, self._progress) as report:
            runs = self._solved(table.iloc[solved], needed, report)
        totals = runs.totals[copies] * (people / people[firsts])[:, None, None]
        return _Runs(runs.eir[copies], runs.status[copies], totals)

    def _scales_with_population(self, table: pd.DataFrame, firsts: np.ndarray) -> bool:
        """Test that results go with the population, as those of a user's subclass may not."""
        people = table["population"].to_numpy()
        copies = np.flatnonzero(people != people[firsts])
        if not copies.size:
            return True
        furthest = copies[abs(np.log(people / people[firsts]))[copies].argmax()]
        pair = [furthest, firsts[furthest]]
        wanted = np.zeros((2, len(self._menu.options)), bool)
        wanted[:, [0, -1]] = True
        totals = self._solved(table.iloc[pair], wanted, lambda _: None).totals[:, [0, -1]]
        first, second = totals / people[pair, None, None]
        return bool(np.all(abs(first - second) <= self.tolerance * abs(first).max(0)))

    def appraisal(self) -> Appraisal:
        table = self._table
        runs = self._runs(table, np.ones((len(table), len(self._menu.options)), bool), "runs")
        burdens, _, handed_out = self._readout.split(runs.totals)
        for counter, counts in zip(self._readout.handed_out, handed_out[:, 0].T, strict=True):
            if (counts > 0).any():
                raise InputError(
                    f"The scenario already counts {counter}, which the options price, so their cost "
                    "is unclear. Take that measure out of the scenario, or out of the options."
                )
        for status, why in _LEFT_OUT.items():
            if len(left_out := table.index[runs.status == status]):
                warn(f"Left out of the plan, since {why}: {', '.join(left_out)}.")
        self._averted = burdens[:, :1] - burdens
        return Appraisal(
            table.index.to_numpy(object),
            np.where(runs.status == "found", "ok", runs.status).astype(object),
            measure_costs(self._menu, handed_out),
            self._averted,
            burdens[:, 0, 0],
            table.assign(eir=runs.eir),
        )

    def draws(self, shortlist: Shortlist) -> Drawn:
        is_known = ~np.isnan(self._averted[:, 0, 0])
        wanted = (shortlist[..., None] == np.arange(len(self._menu.options))).any(1)
        wanted[:, 0] = True
        wanted &= is_known[:, None]
        runs = self._runs(self._corners, np.tile(wanted, (2, 1)), "runs for ranges")
        is_unsolved = runs.status != "found"
        if len(names := self._corners.index[np.tile(is_known, 2) & is_unsolved].unique()):
            warn(
                f"An end of the range cannot be run, so firmness leaves it out: {', '.join(names)}."
            )
        burdens, _, _ = self._readout.split(runs.totals)
        # A corner that cannot be reached adds no spread.
        middle = np.tile(self._averted, (2, 1, 1))
        least, most = np.split(
            np.where(is_unsolved[:, None, None], middle, burdens[:, :1] - burdens), 2
        )
        listed = np.arange(len(shortlist))[:, None], shortlist
        drawn = between_corners(least[listed], self._averted[listed], most[listed])
        return np.where(shortlist[..., None] < 0, np.nan, drawn)

    def assumptions(self) -> list[str]:
        return [
            "Each district is at a steady state that gives its prevalence, and measures work as in "
            "hut trials, which programmes seldom reach.",
            "Intervals and firmness hold only the ranges of prevalence and resistance. Where none "
            f"is given, the odds of prevalence are assumed to be within a factor of {_ODDS_FACTOR:g}, and "
            f"resistance within {_RESISTANCE_STEP:g}.",
        ]

    def rounds(self, choice: Choice) -> pd.DataFrame:
        return pd.DataFrame()
