"""Warn of a question whose answer is right, and does not mean what the asker would think."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxmal.batches.sharing import onset
from jaxmal.batches.unused_gpu import warn_of_unused_gpu
from jaxmal.core.checksums import checksum
from jaxmal.core.declarations import Parameter, declarations, parameters_of, settings_of
from jaxmal.core.derived import abilities_of
from jaxmal.core.editing import shifted
from jaxmal.core.model import Model
from jaxmal.core.paths import numbers_of, resolve
from jaxmal.errors import warn
from jaxmal.tracing.reach import reach


def caution(model: Model, varied: Mapping[str, float], last: float) -> None:
    """`varied` has the lowest value of each path that a tool moves, and `last` is its last time."""
    warn_of_unused_gpu()
    warn_if_idle(model, varied)
    warn_if_off(model, varied)
    for said in (_too_late(model, varied, last), _rewrites_the_fit(model, varied)):
        if said:
            warn(said, stacklevel=3)


def _cannot_reach(paths: list[str], reason: str) -> None:
    if paths:
        said = f"{', '.join(paths)} cannot change cases or prevalence here: {reason}."
        warn(said, stacklevel=5)


def warn_if_idle(model: Model, varied: Collection[str], is_steady: bool = False) -> None:
    """Of parameters that are varied, or not at their defaults, and that the model leaves unused."""
    defaults: dict[str, Any] = {
        each.name: each.default_factory for each in dataclasses.fields(model)
    }
    idle, declared = abilities_of(model).idle(varied, is_steady), declarations(type(model))

    def is_given(path: str) -> bool:
        value, default = getattr(model, declared[path].name), defaults[declared[path].name]()
        return path in varied or not np.all(numbers_of(value) == default)

    for reason in dict.fromkeys(idle.values()):
        _cannot_reach([path for path in idle if idle[path] == reason and is_given(path)], reason)


def warn_if_off(model: Model, paths: Collection[str]) -> None:
    """Of `paths` that describe an intervention which is off, unless they say themselves that it is."""
    interventions = abilities_of(model).interventions
    for each in interventions() if interventions and paths else ():
        if not np.any(each.size) and not any(path.startswith(each.needs) for path in paths):
            named = [path for path in paths if path.startswith(each.terms)]
            _cannot_reach(
                named, f"there is no {each.label} until you set {' or '.join(each.needs)}"
            )


def _acts_from(model: Model, path: str) -> float:
    return float(onset(model, reach(model, path)))


def _too_late(model: Model, varied: Mapping[str, float], last: float) -> str:
    dates = (numbers_of(getattr(model, p.name)) for p in parameters_of(model) if p.is_date)
    if not any(np.max(each) >= last for each in dates):
        return ""
    if any(reach(model, path).moves_switches for path in varied):
        return ""
    paths, campaign = list(varied), model.campaign()
    if (
        campaign is not None
        and np.any(numbers_of(model.get(campaign.coverage)))
        and np.any(campaign.doses)
    ):
        paths.append(campaign.coverage)
    for path in paths:
        if last <= (first := _acts_from(model, path)) < np.inf:
            ending = [each.path for each in settings_of(model) if model.get(each.path) == last]
            settings = " and ".join(dict.fromkeys([*ending, "end"]))
            return (
                f"{path} first acts in {model._clock.text(first)}, but this result ends in "
                f"{model._clock.text(last)}, so it has no "
                f"effect on it. Move {settings} to after that."
            )
    return ""


def _rewrites_the_fit(model: Model, varied: Mapping[str, float]) -> str:
    if (fitted := model._study.fitted) is None:
        return ""
    held, until = dict(fitted.checksums), fitted.until
    moved = {path: each for path in varied if (each := resolve(model, path).parameter).path in held}
    # Any change shows whether a path reaches the fitted years; a table's later rows do not.
    nudged = shifted(
        model, list(moved), np.array([np.abs(numbers_of(model.get(p))).max() + 1 for p in moved])
    )
    backdated = {p.path for path, p in moved.items() if p.is_date and varied[path] < until - 1e-6}

    def rewrites(each: Parameter) -> bool:
        versions = (model, nudged) if each in moved.values() else (model,)
        if all(checksum(version, each, until) == held[each.path] for version in versions):
            return False
        return (
            each.path in {*fitted.dates, *backdated} or _acts_from(model, each.path) < until - 1e-6
        )

    early = [each.path for each in parameters_of(model) if each.path in held and rewrites(each)]
    if not early:
        return ""
    return (
        f"This changes {', '.join(early)}, which acted before the fitted data end in "
        f"{model._clock.text(fitted.until)}. So it asks about another past, "
        "which the fit no longer matches. For a "
        "future intervention, give it its date before you fit, and state past ones apart from it."
    )
