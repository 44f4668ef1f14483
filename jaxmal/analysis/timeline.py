"""What a figure of a run leads with: its cases, their level of elimination, and what was done when."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxmal.analysis.wording import plain
from jaxmal.core.derived import abilities_of, events_of, schedules_of
from jaxmal.core.events import Transfer
from jaxmal.core.interventions import Intervention
from jaxmal.core.model import Model
from jaxmal.core.outcomes import Incidence, Total
from jaxmal.core.schedules import Pulse, Ramp, Step
from jaxmal.tracing.outline import outline


def _inferred_interventions(model: Model) -> Iterator[Intervention]:
    """Read interventions from the schedules and events of a model that declares none."""

    def intervention(name: str, size: ArrayLike, start: ArrayLike, *rounds: Any) -> Intervention:
        by_place = np.shape(size) == np.shape(start)
        return Intervention(plain(name), size if by_place else np.any(size), start, *rounds)

    for name, change in (schedules_of(model) | events_of(model)).items():
        if isinstance(change, Step):
            yield intervention(name, change.after != change.before, change.time)
        elif isinstance(change, Ramp):
            yield intervention(name, change.after != change.before, change.start, change.duration)
        elif isinstance(change, Pulse):
            yield intervention(
                name, change.height, change.start, change.duration, change.count, change.every
            )
        elif isinstance(change, Transfer):
            yield intervention(name, change.share, change.time)


def timeline(model: Model) -> str:
    """List the spans of each intervention that is on, by its label, as JSON."""
    declared = abilities_of(model).interventions
    spans: dict[str, list[tuple[float, float]]] = {}
    for intervention in declared() if declared else _inferred_interventions(model):
        spans.setdefault(intervention.label, []).extend(intervention.spans())
    return json.dumps({label: periods for label, periods in spans.items() if periods})


def cases_of(model: Model, counter: str | None = None) -> dict[str, Any]:
    """Give the attributes that describe a result's cases, or none if the model counts nothing.

    They are ``cases``, the counter; ``called``, its name in words; and any level of ``elimination``,
    for 1,000 people a year. By default the counter is that of the first incidence.
    """
    totals = [outcome for outcome in model.outcomes().values() if isinstance(outcome, Total)]
    totals.sort(key=lambda outcome: not isinstance(outcome, Incidence))
    if not counter:
        candidates = [*(outcome.counter for outcome in totals), *outline(model).counters]
        counter = candidates[0] if candidates else ""
    if not counter:
        return {}
    attributes = {"cases": counter, "called": plain(counter)}
    first = next((outcome for outcome in totals if outcome.counter == counter), None)
    if not isinstance(first, Incidence):
        return attributes
    attributes["called"] = f" {first.unit}".partition(" per ")[0].strip() or attributes["called"]
    if first.elimination is None:
        return attributes
    years = 1 if first.yearly else (first.end - first.start) / model._clock.year
    return {**attributes, "elimination": first.elimination * 1000 / first.per / years}
