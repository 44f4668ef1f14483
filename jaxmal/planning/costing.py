"""What a plan costs: the doses, tests, nets and people sprayed that its run counts."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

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
    """Also each of `counted` by patch, to the last outcome's end or `until`, whichever is later."""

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
    """When the last round that a plan pays for is over, within the run. It may outlast an outcome."""
    latest = model.set({lever.path: lever.upper for lever in levers})
    switches = System(latest).switches()
    ends = [
        np.max(switches[name], initial=model.start) for name in reach(model, levers[0].path).through
    ]
    return float(min(max([model.start, *ends]), horizon(model)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Costing:
    """By `prices` for each counter; or, in a model that counts nothing, by `people` covered."""

    prices: Mapping[str, float]
    people: Any
    unit: str = dataclasses.field(metadata={"static": True})
    last_mile: float

    @classmethod
    def of(cls, model: Model, lever: Lever, prices: Any, last_mile: float) -> "Costing":
        campaign, address, prices = model.campaign(), resolve(model, lever.path), dict(prices or {})
        doses: Any = people_by_patch(model)
        if campaign is not None:
            own = {campaign.coverage: campaign.doses, **campaign.counters}
            doses = own.get(address.parameter.path, doses)
        is_counted = isinstance(doses, str)
        known = [*outline(model).counters, *["doses"] * (not is_counted)]
        for name, price in prices.items():
            if name not in known:
                raise InputError(f"The model counts no '{name}' to price. {suggest(name, known)}")
            if not isinstance(price, numbers.Real) or not 0 <= float(price) < math.inf:
                raise InputError(f"The price of {name} is {price!r}. Give dollars, 0 or more.")
        if prices and is_counted and doses not in prices:
            raise InputError(f"{lever.path} hands out {doses}, so give a price for {doses} too.")
        if is_counted:
            unit = "dollars" if prices else model.units().get(doses, doses)
            return cls(prices or {doses: 1.0}, 0.0, unit, last_mile)
        people = np.asarray(doses, dtype=float)
        if not lever.lower.ndim:
            is_of_one = address.parameter.by[:1] == ("patch",) and bool(model.patches)
            people = people[address.index[0]] if is_of_one else people.sum()
        if not prices:
            return cls({}, people, "doses", last_mile)
        each = 0.0 if "doses" in outline(model).counters else prices.pop("doses", 0.0)
        return cls(prices, people * each, "dollars", last_mile)

    def __call__(self, coverage: Any, read: Arrays) -> Any:
        """In the shape of `coverage`."""
        counted = (price * read[f"count.{name}"] for name, price in self.prices.items())
        cost = self.people * coverage + sum(c if coverage.ndim else c.sum() for c in counted)
        extra = self.last_mile * coverage ** (_LAST_MILE_POWER - 1)
        return cost * (1 + extra / _LAST_MILE_POWER)
