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
#: How many draws a scenario holds, and the most numbers in them, which keeps its file readable.
STORED_DRAWS, _MOST_STORED = 400, 1_000_000


def marked_as_fitted(
    model: Model,
    draws: pd.DataFrame,
    predict: Callable[[dict[str, np.ndarray]], np.ndarray],
    until: float,
    doubts: tuple[str, ...],
) -> Model:
    """`model`, with a record of its uncertainty, and of what else the fit rested on.

    Args:
        model: At the estimates.
        draws: The estimates, and under them `STORED_DRAWS` draws.
        predict: The fitted values, after some fields of the model are replaced.
        until: When the fitted data end.
        doubts: Why the draws cannot be trusted, if that is so.
    """
    estimated = {find_declared(model, path).path for path in draws.columns}
    held = [each for each in parameters_of(model) if each.path not in estimated]
    leaves = {each.path: getattr(model, each.name) for each in held}
    past = [p for p in held if p.is_date and not p.timed and np.min(leaves[p.path]) < until]
    usual = predict({}) if past else np.empty(0)
    dates = [
        each.path
        for each in past
        if not np.allclose(
            predict({each.name: np.full_like(leaves[each.path], until + 1)}), usual, _FELT
        )
    ]
    checksums = tuple(
        (path, checksum(model, each, until))
        for path, each in declarations(type(model)).items()
        if isinstance(each, Parameter) and path not in estimated
    )
    estimates, *rows = draws.to_numpy()[: max(_MOST_STORED // max(draws.shape[1], 1), 50)].tolist()
    rounded = tuple(tuple(float(f"{x:.8g}") for x in row) for row in rows)
    stored = (tuple(draws.columns), (tuple(estimates), *rounded)) if estimates else ((), ())
    fitted = Fitted(until, tuple(dates), checksums, *stored, doubts)
    return replaced(model, _study=dataclasses.replace(model._study, fitted=fitted))


def assumptions(model: Model) -> str:
    """A sentence on the people and the past interventions of a model from `marked_as_fitted`."""

    def some(texts: list[str]) -> str:
        return ", ".join(texts[:6]) + ", ..." * (len(texts) > 6)

    places = [f" in {patch}" for patch in model.patches] or [""]
    people = [f"{n:,.0f}{at}" for n, at in zip(people_by_patch(model), places, strict=True)]
    clock = model._clock
    when = {"year": "in", "week": "in week", "day": "on day"}[clock.unit]
    said = f"The scenario starts {when} {clock.text(model.start)}. Its people: {some(people)}."
    fitted = model._study.fitted
    assert fitted is not None
    times = {path: np.unique(numbers_of(model.get(path))) for path in fitted.dates}
    dates = [
        f"{path} = " + some([clock.text(time) for time in each[each < fitted.until]])
        for path, each in times.items()
        if each.max() > model.start
    ]
    return said + f" Its past interventions shape the fit: {'; '.join(dates)}." * bool(dates)
