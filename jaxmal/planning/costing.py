"""What a plan costs: the doses, tests, nets and people sprayed that its run counts."""

import dataclasses
import math
import numbers
from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmal.core.derived import horizon, people_by_patch
from jaxmal.core.flows import Arrays
from jaxmal.core.model import Model
from jaxmal.core.outcomes import Run
from jaxmal.core.paths import resolve
from jaxmal.engine.mesh import distinct_times
from jaxmal.engine.readouts import Outcomes
from jaxmal.engine.system import System
from jaxmal.errors import InputError, suggest
from jaxmal.planning.plan_search import Lever
from jaxmal.tracing.outline import outline
from jaxmal.tracing.reach import reach

_LAST_MILE_POWER = 20


@dataclasses.dataclass(frozen=True)
class OutcomesAndCounts(Outcomes):
    """The outcomes, and each of `counted` by patch, summed to the later of their end and `until`."""

    counted: tuple[str, ...]
    until: float

    def saved_times(self, model: Model) -> Float[np.ndarray, " times"]:
        ends = [model.start, self.until] if self.counted else []
        return distinct_times(np.append(super().saved_times(model), ends))

    def counters(self, model: Model) -> tuple[str, ...]:
        return tuple(sorted({*super().counters(model), *self.counted}))

    def read(self, run: Run) -> Arrays:
        counts = {f"count.{name}": run.by_patch(run.counts[name]).sum(0) for name in self.counted}
        return super().read(run) | counts


def campaigns_end(model: Model, levers: list[Lever]) -> float:
    """Find when the last round that a plan pays for is over, within the run. It may outlast an outcome."""
    latest = model.set({lever.path: lever.upper for lever in levers})
    switches = System(latest).switches()
    ends = [
        np.max(switches[name], initial=model.start) for name in reach(model, levers[0].path).through
    ]
    return float(min(max([model.start, *ends]), horizon(model)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Costing:
    """How a plan is paid for.

    Attributes:
        prices: By counter, the cost of one of what it counts.
        people: The cost of full coverage, where no counter follows the coverage; else 0.
        unit: Dollars, or else what is handed out.
        last_mile: As in `optimise`.
    """

    prices: Mapping[str, float]
    people: np.ndarray | float
    unit: str = dataclasses.field(metadata={"static": True})
    last_mile: float

    @classmethod
    def of(
        cls, model: Model, lever: Lever, prices: Mapping[str, float] | None, last_mile: float
    ) -> "Costing":
        """Check the `prices`, and work out how the coverage of `lever` is paid for."""
        doses = _handed_out_by(model, lever)
        prices = dict(prices or {})
        counters = outline(model).counters
        if isinstance(doses, str):
            _check_prices(prices, [*counters])
            if prices and doses not in prices:
                raise InputError(
                    f"{lever.path} hands out {doses}, so give a price for {doses} too."
                )
            unit = "dollars" if prices else model.units().get(doses, doses)
            return cls(prices or {doses: 1.0}, 0.0, unit, last_mile)
        _check_prices(prices, [*counters, "doses"])
        people = np.asarray(doses, dtype=float)
        if not lever.lower.ndim:
            address = resolve(model, lever.path)
            is_of_one_patch = address.parameter.by[:1] == ("patch",) and bool(model.patches)
            people = people[address.index[0]] if is_of_one_patch else people.sum()
        if not prices:
            return cls({}, people, "doses", last_mile)
        price_a_person = 0.0 if "doses" in counters else prices.pop("doses", 0.0)
        return cls(prices, people * price_a_person, "dollars", last_mile)

    def __call__(
        self, coverage: Array | np.ndarray, readings: Mapping[str, Array | np.ndarray]
    ) -> Array | np.ndarray:
        """Compute the cost of a run, in the shape of `coverage`."""
        by_counter = (price * readings[f"count.{name}"] for name, price in self.prices.items())
        cost = self.people * coverage + sum(
            by_patch if coverage.ndim else by_patch.sum() for by_patch in by_counter
        )
        extra = self.last_mile * coverage ** (_LAST_MILE_POWER - 1)
        return cost * (1 + extra / _LAST_MILE_POWER)


def _handed_out_by(model: Model, lever: Lever) -> str | ArrayLike:
    """Name the counter of what `lever` hands out, or else give the doses that full coverage takes."""
    people = people_by_patch(model)
    campaign = model.campaign()
    if campaign is None:
        return people
    by_coverage = {campaign.coverage: campaign.doses, **campaign.counters}
    return by_coverage.get(resolve(model, lever.path).parameter.path, people)


def _check_prices(prices: Mapping[str, float], known: list[str]) -> None:
    for name, price in prices.items():
        if name not in known:
            raise InputError(f"The model counts no '{name}' to price. {suggest(name, known)}")
        if not isinstance(price, numbers.Real) or not 0 <= float(price) < math.inf:
            raise InputError(f"The price of {name} is {price!r}. Give dollars, 0 or more.")
