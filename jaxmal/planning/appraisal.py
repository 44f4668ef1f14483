"""What each option costs and averts in each district, from its own calibration and runs."""

import dataclasses
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from jaxmal.analysis.equilibrium import closed_form
from jaxmal.analysis.survey import eir_from_prevalence
from jaxmal.batches.retries import Execution, Report
from jaxmal.batches.sweeping import solve_batch
from jaxmal.core.declarations import parameters_of
from jaxmal.core.derived import present_flows
from jaxmal.core.editing import in_float64, single_value
from jaxmal.core.flows import Arrays, rates_of_change
from jaxmal.core.model import Model
from jaxmal.core.outcomes import Run
from jaxmal.core.paths import resolve_distinct
from jaxmal.core.schedules import SAME_TIME
from jaxmal.engine.mesh import distinct_times
from jaxmal.engine.readouts import Readout
from jaxmal.errors import InputError, ResultWarning, suggest
from jaxmal.planning.options import Option
from jaxmal.tracing.outline import outline

#: What a plan can avert, and the counter of each.
BURDENS = {"cases": "clinical", "deaths": "deaths", "dalys": "dalys"}
#: A second width would take longer to compile than a few padded runs take to solve.
_ONE_WIDTH = Execution(on_cpu=16)


@dataclasses.dataclass(frozen=True)
class Totals(Readout):
    """Burdens from `begin` to the end, and then what was `handed_out` in the whole run.

    Under them is what the rates at the start would add up to. A plan rests on what is averted, so
    errors are judged against that, and not against the few cases that a strong option leaves.
    """

    begin: float
    handed_out: tuple[str, ...]

    def saved_times(self, model: Model) -> Float[np.ndarray, " times"]:
        return distinct_times(np.array([model.start, self.begin, model.end]))

    def counters(self, model: Model) -> tuple[str, ...]:
        return tuple(sorted({*BURDENS.values(), *self.handed_out}))

    def read(self, run: Run) -> Arrays:
        burdens = [run.counts[name][-1].sum() for name in BURDENS.values()]
        counts = [run.counts[name].sum() for name in self.handed_out]
        model, first = run.model, {name: rows[0] for name, rows in run.states.items()}
        flows = present_flows(model, first, jnp.asarray(model.start - 10 * SAME_TIME))
        rates = rates_of_change(flows, first, model.axes())[1]
        usual = [(model.end - self.begin) * rates[name].sum() for name in BURDENS.values()]
        return {"totals": jnp.array([burdens + counts, usual + counts])}

    def scale(self, values: Float[Array, "2 totals"]) -> Float[Array, "2 totals"]:
        return jnp.broadcast_to(abs(values).max(0), values.shape)


@dataclasses.dataclass(frozen=True)
class Appraisal:
    """By district and option; NaN where one was not run, or failed."""

    eir: Float[np.ndarray, " districts"]
    status: np.ndarray
    costs: Float[np.ndarray, "districts options"]
    burdens: Float[np.ndarray, "districts options 3"]

    def averted(self, burden: str) -> Float[np.ndarray, "districts options"]:
        values = self.burdens[..., list(BURDENS).index(burden)]
        return values[:, :1] - values


class Appraiser:
    """`table` has ``prevalence`` and a column a path, and stands for all tables with its columns."""

    def __init__(
        self, model: Any, table: pd.DataFrame, options: list[Option], years: float, pcr: bool
    ) -> None:
        self.model, self.options, self.pcr = in_float64(model), options, pcr
        self.own = [path for path in table if path != "prevalence"]
        self.chosen = list(dict.fromkeys(path for each in options for path in each.values))
        for path in {"eir", *self.chosen} & set(self.own):
            why = "found from the prevalence" if path == "eir" else "set by the options"
            remedy = " For nets already in use, give existing_nets.coverage." * path.startswith(
                "nets"
            )
            raise InputError(f"The districts have a column {path}, but that is {why}.{remedy}")
        resolve_distinct(model, ["eir", *self.own, *self.chosen])
        first = model.set(table[self.own].iloc[0].to_dict())
        for option in options:
            first.set(option.values)
        self.usual = {path: single_value(first, path) for path in self.chosen}
        priced = tuple(sorted({counter for each in options for counter, _ in each.prices}))
        for counter in (*BURDENS.values(), *priced):
            if counter not in (counted := outline(first).counters):
                raise InputError(f"The model counts no '{counter}'. {suggest(counter, counted)}")
        self.run = self._for_the_years(first, table, years)
        self.readout = Totals(self.run.end - years, priced)

    def _for_the_years(self, first: Any, table: pd.DataFrame, years: float) -> Model:
        """The model to the plan's end. Time that it would spend at equilibrium is left out."""
        path = first.campaign().start
        if path in table:
            raise InputError(f"The plan begins at {path}, so set that once for all districts.")
        begin = single_value(first, path)
        if begin < first.start:
            raise InputError(f"The plan begins at {path}, {begin:g}. Set it to start or later.")
        dated = [each.path for each in parameters_of(first) if each.is_date]
        earliest = min(table[k].min() if k in table else single_value(first, k) for k in dated)
        lasts_until = closed_form(first).lasts_until
        is_steady = earliest >= begin and lasts_until is not None and lasts_until(begin)
        ends = {"start": begin if is_steady else first.start, "end": begin + years}
        # Nearly twice as quick. Rounding is near 1e-6, and a run that fails goes on in float64.
        precision = "float32" if first.solver_tolerance >= 1e-4 else "float64"
        return first.set({**ends, "solver.precision": precision})

    def __call__(
        self, table: pd.DataFrame, wanted: Bool[np.ndarray, "districts options"], report: Report
    ) -> Appraisal:
        with warnings.catch_warnings():
            # The caller names the districts that failed.
            warnings.filterwarnings("ignore", ".* points failed", ResultWarning)
            found = eir_from_prevalence(
                self.model, table["prevalence"].to_numpy(), points=table[self.own], pcr=self.pcr
            )
        eir, status = found["eir"].values, found["status"].values.copy()
        report(int(wanted[status != "found"].sum()))
        wanted = wanted & (status == "found")[:, None]
        totals = self._totals(np.column_stack([eir, table[self.own]]), wanted, report)
        status[(wanted & np.isnan(totals[..., 0])).any(1)] = "failed"
        totals[status != "found"] = np.nan
        counts = dict(zip(self.readout.handed_out, np.moveaxis(totals[..., 3:], 2, 0), strict=True))
        for counter, values in counts.items():
            if (values[:, 0] > 0).any():
                raise InputError(
                    f"The scenario already counts {counter}, which the options price, so their cost "
                    "is unclear. Take that measure out of the scenario, or out of the options."
                )
        costs = [
            sum((dollars * counts[k][:, at] for k, dollars in each.prices), 0 * totals[:, at, 0])
            for at, each in enumerate(self.options)
        ]
        return Appraisal(eir, status, np.column_stack(costs), totals[..., :3])

    def _totals(self, own: np.ndarray, wanted: np.ndarray, report: Report) -> np.ndarray:
        paths, (districts, options) = ("eir", *self.own, *self.chosen), np.nonzero(wanted)
        chosen = np.array([list({**self.usual, **each.values}.values()) for each in self.options])
        totals = np.full((*wanted.shape, 3 + len(self.readout.handed_out)), np.nan)
        if districts.size:
            values = np.column_stack([own[districts], chosen[options]])
            read = solve_batch(self.run, paths, values, self.readout, _ONE_WIDTH, report)[0]
            totals[wanted] = read[:, : totals.shape[2]]
        return totals
