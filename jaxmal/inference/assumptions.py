"""What a fit took from its scenario, which a user may not know is there."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxmal.core.checksums import checksum
from jaxmal.core.copies import replaced
from jaxmal.core.declarations import Parameter, declarations, parameters_of
from jaxmal.core.derived import people_by_patch
from jaxmal.core.model import Model
from jaxmal.core.paths import find_declared, numbers_of
from jaxmal.core.study import Fitted

#: A date matters if some fitted value would differ by this share without its intervention.
_FELT = 1e-3
#: How many draws a scenario holds.
STORED_DRAWS = 400
#: The most numbers in them, which keeps its file readable.
_MOST_STORED = 1_000_000


def marked_as_fitted(
    model: Model,
    draws: pd.DataFrame,
    predict: Callable[[dict[str, np.ndarray]], np.ndarray],
    until: float,
    doubts: tuple[str, ...],
) -> Model:
    """Give `model` a record of its uncertainty, and of what else the fit rested on.

    Args:
        model: At the estimates.
        draws: The estimates, and under them `STORED_DRAWS` draws.
        predict: The fitted values, after some fields of the model are replaced.
        until: When the fitted data end.
        doubts: Why the draws cannot be trusted, if that is so.
    """
    estimated = {find_declared(model, path).path for path in draws.columns}
    held = [
        declaration for declaration in parameters_of(model) if declaration.path not in estimated
    ]
    leaves = {declaration.path: getattr(model, declaration.name) for declaration in held}
    past = [p for p in held if p.is_date and not p.timed and np.min(leaves[p.path]) < until]
    usual = predict({}) if past else np.empty(0)
    dates = [
        declaration.path
        for declaration in past
        if not np.allclose(
            predict({declaration.name: np.full_like(leaves[declaration.path], until + 1)}),
            usual,
            _FELT,
        )
    ]
    checksums = tuple(
        (path, checksum(model, declaration, until))
        for path, declaration in declarations(type(model)).items()
        if isinstance(declaration, Parameter) and path not in estimated
    )
    estimates, *rows = draws.to_numpy()[: max(_MOST_STORED // max(draws.shape[1], 1), 50)].tolist()
    rounded = tuple(tuple(float(f"{x:.8g}") for x in row) for row in rows)
    stored = (tuple(draws.columns), (tuple(estimates), *rounded)) if estimates else ((), ())
    fitted = Fitted(until, tuple(dates), checksums, *stored, doubts)
    return replaced(model, _study=dataclasses.replace(model._study, fitted=fitted))


def assumptions(model: Model) -> str:
    """Describe the people and the past interventions of a model from `marked_as_fitted`."""

    def abridged(texts: list[str]) -> str:
        return ", ".join(texts[:6]) + (", ..." if len(texts) > 6 else "")

    places = [f" in {patch}" for patch in model.patches] or [""]
    people = [f"{n:,.0f}{at}" for n, at in zip(people_by_patch(model), places, strict=True)]
    clock = model._clock
    when = {"year": "in", "week": "in week", "day": "on day"}[clock.unit]
    sentence = (
        f"The scenario starts {when} {clock.text(model.start)}. Its people: {abridged(people)}."
    )
    fitted = model._study.fitted
    assert fitted is not None
    times = {path: np.unique(numbers_of(model.get(path))) for path in fitted.dates}
    dates = [
        f"{path} = "
        + abridged([clock.text(time) for time in event_times[event_times < fitted.until]])
        for path, event_times in times.items()
        if event_times.max() > model.start
    ]
    if dates:
        sentence += f" Its past interventions shape the fit: {'; '.join(dates)}."
    return sentence
