"""What each option costs and averts in each district, however that is found."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxmal.batches.retries import Execution
from jaxmal.core.changes import rates_of_change
from jaxmal.core.derived import present_flows
from jaxmal.core.flows import Arrays
from jaxmal.core.model import Model
from jaxmal.core.outcomes import Run
from jaxmal.core.schedules import SAME_TIME
from jaxmal.engine.mesh import distinct_times
from jaxmal.engine.readouts import Readout
from jaxmal.errors import InputError, suggest
from jaxmal.planning.knapsack import Allowed, ByOption
from jaxmal.planning.options import Menu
from jaxmal.tracing.outline import outline

AnyModel = TypeVar("AnyModel", bound=Model)
#: What a plan can avert, and the counter of each.
BURDENS = {"cases": "clinical", "deaths": "deaths", "dalys": "dalys"}
#: A second width would take longer to compile than a few padded runs take to solve.
ONE_WIDTH = Execution(on_cpu=16)
#: The numbers of a few options in each district. An entry that is not used holds -1.
Shortlist = Int[np.ndarray, "districts shortlist"]
#: What those avert in draws that pair the districts; NaN where there is none.
Drawn = Float[np.ndarray, "draws districts shortlist burdens"]


@dataclasses.dataclass(frozen=True)
class Totals(Readout):
    """A readout of `burdens` from `begin` to the end, cases by month, and all that was `handed_out`.

    Its second row is what the rates at the start would add up to. A plan rests on what is averted, so
    errors are judged against that, and not against the few cases that a strong option leaves.
    """

    begin: float
    handed_out: tuple[str, ...]
    burdens: tuple[str, ...] = tuple(BURDENS.values())
    #: How many of the run's last months are read.
    months: int = 0

    def month_edges(self, model: Model) -> Float[np.ndarray, " edges"]:
        return model.end - np.arange(self.months, -1, -1) / 12

    def saved_times(self, model: Model) -> Float[np.ndarray, " times"]:
        return distinct_times(np.array([model.start, self.begin, *self.month_edges(model)]))

    def counters(self, model: Model) -> tuple[str, ...]:
        return tuple(sorted({*self.burdens, *self.handed_out}))

    def read(self, run: Run) -> Arrays:
        model = run.model
        times = self.saved_times(model)

        def counted(name: str, opens: float, closes: float) -> Array:
            is_within = (times > opens + 2 * SAME_TIME) & (times < closes + 2 * SAME_TIME)
            rows = np.flatnonzero(is_within)
            return run.counts[name][rows[0] : rows[-1] + 1].sum()

        edges = self.month_edges(model)
        periods = [(name, self.begin, model.end) for name in self.burdens]
        months = [("clinical", *edges[month : month + 2]) for month in range(self.months)]
        first = {name: rows[0] for name, rows in run.states.items()}
        flows = present_flows(model, first, jnp.asarray(model.start - 10 * SAME_TIME))
        rates = rates_of_change(flows, first, model.axes())[1]
        burdens = [counted(*period) for period in periods + months]
        at_first_rates = [
            (model.end - self.begin) * rates[name].sum() for name, *_ in periods + months
        ]
        counts = [run.counts[name].sum() for name in self.handed_out]
        return {"totals": jnp.array([burdens + counts, at_first_rates + counts])}

    def scale(self, values: Float[Array, "2 totals"]) -> Float[Array, "2 totals"]:
        return jnp.broadcast_to(abs(values).max(0), values.shape)

    def split(self, readings: Float[np.ndarray, "... readings"]) -> list[np.ndarray]:
        """Take apart the burdens, the months and what was handed out."""
        ends = np.cumsum([len(self.burdens), self.months, len(self.handed_out)])
        return np.split(readings, ends, axis=-1)[:3]


def check_counters(model: Model, menu: Menu) -> None:
    """Refuse a model that does not count each burden, and all that the options price."""
    counted = outline(model).counters
    for counter in (*BURDENS.values(), *menu.priced_counters):
        if counter not in counted:
            raise InputError(f"The model counts no '{counter}'. {suggest(counter, counted)}")


def in_quickest_precision(model: AnyModel) -> AnyModel:
    """Use float32 where the tolerance allows, since it is nearly twice as quick.

    It rounds near 1e-6, and a run that fails goes on in float64.
    """
    return model.set({"solver.precision": "float32"}) if model.solver_tolerance >= 1e-4 else model


def measure_costs(
    menu: Menu, handed_out: Float[np.ndarray, "... options counters"]
) -> Float[np.ndarray, "... options measures"]:
    """Price what each option hands out, by the measure that pays for it."""
    prices = np.zeros((len(menu.options), len(menu.priced_counters), len(menu.measures)))
    for index, option in enumerate(menu.options):
        for measure in option.measures:
            for counter, dollars in measure.prices:
                prices[
                    index, menu.priced_counters.index(counter), menu.measures.index(measure)
                ] += dollars
    return np.einsum("...oc,ocm->...om", handed_out, prices)


def first_alike(keys: Sequence[Hashable]) -> Int[np.ndarray, " districts"]:
    """Give each district the number of the first with the same key."""
    firsts: dict[Hashable, int] = {}
    return np.array([firsts.setdefault(key, index) for index, key in enumerate(keys)], dtype=int)


@dataclasses.dataclass(frozen=True)
class Appraisal:
    """What each option costs and averts in each district.

    An option that is not offered is NaN, and so is every option of a district that is left out.

    Attributes:
        status: ``"ok"``, or why a district is left out.
        at_stake: The cases with nothing new.
        facts: Further columns for the plan, by district.
    """

    districts: np.ndarray
    status: np.ndarray
    measure_costs: Float[np.ndarray, "districts options measures"]
    burdens_averted: Float[np.ndarray, "districts options burdens"]
    at_stake: Float[np.ndarray, " districts"]
    facts: pd.DataFrame
    #: Where there are counts, those that each option takes off them.
    reported_averted: ByOption | None = None
    #: The campaigns that every option has.
    listed: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    #: The date on which the plan begins, if it has one.
    start: str = ""

    @functools.cached_property
    def costs(self) -> ByOption:
        return self.measure_costs.sum(-1)

    @property
    def is_offered(self) -> Allowed:
        return ~np.isnan(self.costs + self.averted("cases"))

    def costs_of(self, measures: Bool[np.ndarray, " measures"]) -> ByOption:
        """Sum each option's costs over some of the measures."""
        return self.measure_costs @ measures

    def averted(self, burden: str) -> ByOption:
        return self.burdens_averted[..., list(BURDENS).index(burden)]


class Appraiser(Protocol):
    """A way to find what options do: from steady states, or from projections."""

    districts: list[str]
    #: The runs' relative error.
    tolerance: float

    def appraisal(self) -> Appraisal:
        """Run every option in every district, and warn of those that are left out."""

    def draws(self, shortlist: Shortlist) -> Drawn:
        """Run a few options over the uncertainty, after the `appraisal`."""

    def assumptions(self) -> list[str]:
        """Say in sentences what the plan rests on."""

    def rounds(self, choice: Int[np.ndarray, " districts"]) -> pd.DataFrame:
        """List the chosen options' rounds as a table of campaigns, if they have dates."""
