"""Run one fitted district under each option, at its most likely values or at its draws."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmal.batches.sharing import Branching
from jaxmal.batches.sweeping import solve_batch
from jaxmal.core.paths import resolve, scalar_paths
from jaxmal.errors import SolveError
from jaxmal.inference.prior import Vector
from jaxmal.inference.problem import Positions, Problem
from jaxmal.models.products import PRODUCTS
from jaxmal.models.programme import SIZES, Programme
from jaxmal.planning.appraisal import ONE_WIDTH, Totals, in_quickest_precision
from jaxmal.planning.district_fit import Setup
from jaxmal.planning.evidence import Evidence
from jaxmal.planning.option_rounds import NO_SEASON, Delivery, Season

#: Many small batches follow, so their kernel is optimised from the first.
_EXECUTION = dataclasses.replace(ONE_WIDTH, repeats=100)
#: What one option delivers.
Package = Sequence[Delivery]
Readings = Float[np.ndarray, "points options readings"]


@dataclasses.dataclass(frozen=True)
class Horizon:
    """The years of a plan, and all that may be delivered in them.

    A slot is a date on which some option has a round. A district's model has all its slots, and an
    option gives some of them a coverage, so one kernel serves every option and district.

    Attributes:
        setup: That of the fits, whose models hold the listed campaigns alone.
    """

    setup: Setup
    begin: float
    years: float
    deliveries: tuple[Delivery, ...]
    readout: Totals

    def slots(self, season: Season) -> list[tuple[str, float]]:
        """List the measure and date of each slot, for a district with this season."""
        dated = (
            (delivery.measure, date)
            for delivery in self.deliveries
            for date in delivery.dates(season, self.begin, self.years).tolist()
        )
        return sorted(set(dated))

    @functools.cached_property
    def max_rounds(self) -> dict[str, int]:
        """By measure, the most rounds that a district's model has, whatever its season."""
        seasons = [Season(self.begin + month / 12, 1.0) for month in range(12)]
        slots = [[measure for measure, _ in self.slots(s)] for s in (NO_SEASON, *seasons)]
        max_rounds = dict(self.setup.max_rounds)
        for measure in dict.fromkeys(delivery.measure for delivery in self.deliveries):
            max_rounds[measure] = max_rounds.get(measure, 0) + max(
                names.count(measure) for names in slots
            )
        return max_rounds

    @functools.cached_property
    def without_smc(self) -> "Horizon":
        """The same horizon with no SMC, whose many rounds would slow districts that are not offered it."""
        others = tuple(delivery for delivery in self.deliveries if delivery.measure != "smc")
        return dataclasses.replace(self, deliveries=others)

    def model_of(self, district: Evidence, listed: pd.DataFrame, season: Season) -> Programme:
        """Give the district its `listed` rounds, and after them its slots with no coverage."""
        rows = listed[["measure", "date", "product", "coverage"]].to_numpy().tolist()
        rows += [[measure, date, PRODUCTS[measure][0], 0.0] for measure, date in self.slots(season)]
        rounds = pd.DataFrame(rows, columns=["measure", "date", "product", "coverage"])
        model = in_quickest_precision(self.setup.model.set(end=self.begin + self.years))
        setup = dataclasses.replace(self.setup, model=model, max_rounds=self.max_rounds)
        return setup.model_of(district, rounds.astype({"date": float, "coverage": float}))

    @functools.cached_property
    def round_parameters(self) -> list[str]:
        """The paths of the coverages and products, which are all that differs between options."""
        with_products = [measure for measure in self.max_rounds if len(PRODUCTS[measure]) > 1]
        return [SIZES[m] for m in self.max_rounds] + [f"{m}.product" for m in with_products]


@dataclasses.dataclass(frozen=True)
class OptionRuns:
    """The runs of one district's options. `listed` are its own campaigns, which every option has."""

    horizon: Horizon
    district: Evidence
    listed: pd.DataFrame
    problem: Problem
    season: Season

    @functools.cached_property
    def _model(self) -> Programme:
        return self.horizon.model_of(self.district, self.listed, self.season)

    def _round_values(self, package: Package) -> Float[np.ndarray, " numbers"]:
        """Fill the slots of one option, and give every number of the `round_parameters`."""
        horizon = self.horizon
        values = {path: np.array(self._model.get(path)) for path in horizon.round_parameters}
        for delivery in package:
            measure = delivery.measure
            dates = delivery.dates(self.season, horizon.begin, horizon.years)
            is_filled = np.isin(self._model.get(f"{measure}.date"), dates)
            is_filled[: (self.listed["measure"] == measure).sum()] = False
            values[SIZES[measure]][is_filled] = delivery.coverage
            if f"{measure}.product" in values:
                number = PRODUCTS[measure].index(delivery.product) + 1
                values[f"{measure}.product"][is_filled] = number
        return np.concatenate([np.empty(0), *values.values()])

    def _solved(
        self, values: Float[np.ndarray, "points paths"], packages: Sequence[Package]
    ) -> Readings:
        """Run each row of `values`, for the fit's paths, under each package."""
        horizon = self.horizon
        round_paths = [
            path
            for stem in horizon.round_parameters
            for path in scalar_paths(self._model, resolve(self._model, stem).parameter)
        ]
        rounds = np.array([self._round_values(package) for package in packages])
        rows = np.hstack([np.repeat(values, len(rounds), 0), np.tile(rounds, (len(values), 1))])
        readings, _ = solve_batch(
            self._model,
            (*self.problem.paths, *round_paths),
            rows,
            horizon.readout,
            _EXECUTION,
            branching=Branching(horizon.begin, values.shape[1]),
        )
        return readings.reshape(len(values), len(rounds), -1)

    def readings(self, points: Positions, packages: Sequence[Package]) -> Readings:
        """Run each point of the posterior under each package. A run that fails is NaN."""
        distinct, copies = np.unique(points, axis=0, return_inverse=True)
        values = self.problem.values(distinct)
        return self._solved(values, packages)[copies.ravel()]


def season_of(
    horizon: Horizon, district: Evidence, listed: pd.DataFrame, problem: Problem, point: Vector
) -> Season:
    """Find when the district's cases peak in a year with usual weather and no campaigns.

    With no counts to show the season, breeding is taken to follow the rain in full.
    """
    values = pd.Series(problem.values(point), problem.paths)
    values[values.index.str.startswith("weather")] = 0
    district_values = district.values | {"existing_nets.until": horizon.begin + horizon.years}
    if district.counts.empty:
        values[values.index.str.startswith("shift")] = 0
        values[values.index == "field.rain"] = 1
        district_values["field.rain"] = 1
    steady = dataclasses.replace(district, values=district_values)
    runs = OptionRuns(horizon.without_smc, steady, listed[:0], problem, NO_SEASON)
    readings = runs._solved(values.to_numpy()[None], [()])[0, 0]
    _, cases, _ = horizon.readout.split(readings)
    if np.isnan(cases).any():
        raise SolveError("its season cannot be solved")
    return Season.of(horizon.readout.month_edges(runs._model)[:-1], cases)
