"""What a figure of a run leads with: its cases, their level of elimination, and what was done when."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxmal.analysis.wording import plain
from jaxmal.core.derived import abilities_of, events_of, schedules_of
from jaxmal.core.events import Transfer
from jaxmal.core.interventions import Intervention
from jaxmal.core.model import Model
from jaxmal.core.outcomes import Incidence, Total
from jaxmal.core.schedules import Pulse, Ramp, Step
from jaxmal.tracing.outline import outline


def _stated(model: Model) -> Iterator[Intervention]:
    def found(name: str, size: Any, start: Any, *rounds: Any) -> Intervention:
        by_place = np.shape(size) == np.shape(start)
        return Intervention(plain(name), size if by_place else np.any(size), start, *rounds)

    for name, each in (schedules_of(model) | events_of(model)).items():
        if isinstance(each, Step):
            yield found(name, each.after != each.before, each.time)
        elif isinstance(each, Ramp):
            yield found(name, each.after != each.before, each.start, each.duration)
        elif isinstance(each, Pulse):
            yield found(name, each.height, each.start, each.duration, each.count, each.every)
        elif isinstance(each, Transfer):
            yield found(name, each.share, each.time)


def timeline(model: Model) -> str:
    """The spans of each intervention that is on, by its label, as JSON."""
    declared = abilities_of(model).interventions
    spans: dict[str, list[tuple[float, float]]] = {}
    for each in declared() if declared else _stated(model):
        spans.setdefault(each.label, []).extend(each.spans())
    return json.dumps({label: own for label, own in spans.items() if own})


def cases_of(model: Model, counter: str | None = None) -> dict[str, Any]:
    """A result's attributes: the counter of `cases`, what they are `called`, and the
    `elimination` level for 1,000 people a year. By default it is the counter of the first incidence."""
    totals = [each for each in model.outcomes().values() if isinstance(each, Total)]
    totals.sort(key=lambda each: not isinstance(each, Incidence))
    counter = counter or next(
        iter([*(each.counter for each in totals), *outline(model).counters]), ""
    )
    if not counter:
        return {}
    said = {"cases": counter, "called": plain(counter)}
    first = next((each for each in totals if each.counter == counter), None)
    if not isinstance(first, Incidence):
        return said
    said["called"] = f" {first.unit}".partition(" per ")[0].strip() or said["called"]
    if first.elimination is None:
        return said
    years = 1 if first.yearly else (first.end - first.start) / model._clock.year
    return {**said, "elimination": first.elimination * 1000 / first.per / years}
