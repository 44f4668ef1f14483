"""Warnings for results that are correct but misleading, as when a varied parameter cannot act."""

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
    """Give every warning that applies before a tool runs.

    `varied` has the lowest value of each path that the tool moves, and `last` is the last time it reads.
    """
    warn_of_unused_gpu()
    warn_if_idle(model, varied)
    warn_if_off(model, varied)
    for message in (_too_late(model, varied, last), _rewrites_the_fit(model, varied)):
        if message:
            warn(message, stacklevel=3)


def _warn_of_no_effect(paths: list[str], reason: str) -> None:
    if paths:
        message = f"{', '.join(paths)} cannot change cases or prevalence here: {reason}."
        warn(message, stacklevel=5)


def warn_if_idle(model: Model, varied: Collection[str], is_steady: bool = False) -> None:
    """Warn of parameters that are varied, or not at their defaults, and that the model leaves unused."""
    defaults: dict[str, Any] = {
        field.name: field.default_factory for field in dataclasses.fields(model)
    }
    idle = abilities_of(model).idle(varied, is_steady)
    declared = declarations(type(model))

    def is_varied_or_set(path: str) -> bool:
        value = getattr(model, declared[path].name)
        default = defaults[declared[path].name]()
        return path in varied or not np.all(numbers_of(value) == default)

    for reason in dict.fromkeys(idle.values()):
        _warn_of_no_effect(
            [path for path in idle if idle[path] == reason and is_varied_or_set(path)], reason
        )


def warn_if_off(model: Model, paths: Collection[str]) -> None:
    """Warn of `paths` that describe an intervention which is off, unless one of them turns it on."""
    interventions = abilities_of(model).interventions
    if not interventions or not paths:
        return
    for intervention in interventions():
        if not np.any(intervention.size) and not any(
            path.startswith(intervention.needs) for path in paths
        ):
            named = [path for path in paths if path.startswith(intervention.terms)]
            _warn_of_no_effect(
                named,
                f"there is no {intervention.label} until you set {' or '.join(intervention.needs)}",
            )


def _acts_from(model: Model, path: str) -> float:
    return float(onset(model, reach(model, path)))


def _too_late(model: Model, varied: Mapping[str, float], last: float) -> str:
    """Word a warning if a parameter first acts after the result ends, or give an empty string."""
    dates = (numbers_of(getattr(model, p.name)) for p in parameters_of(model) if p.is_date)
    if not any(np.max(date) >= last for date in dates):
        return ""
    if any(reach(model, path).moves_switches for path in varied):
        return ""
    paths = list(varied)
    campaign = model.campaign()
    if (
        campaign is not None
        and np.any(numbers_of(model.get(campaign.coverage)))
        and np.any(campaign.doses)
    ):
        paths.append(campaign.coverage)
    for path in paths:
        first = _acts_from(model, path)
        if last <= first < np.inf:
            ending = [
                setting.path for setting in settings_of(model) if model.get(setting.path) == last
            ]
            settings = " and ".join(dict.fromkeys([*ending, "end"]))
            return (
                f"{path} first acts in {model._clock.text(first)}, but this result ends in "
                f"{model._clock.text(last)}, so it has no "
                f"effect on it. Move {settings} to after that."
            )
    return ""


def _rewrites_the_fit(model: Model, varied: Mapping[str, float]) -> str:
    """Word a warning if a change reaches back into the fitted years, or give an empty string."""
    if (fitted := model._study.fitted) is None:
        return ""
    fitted_checksums = dict(fitted.checksums)
    until = fitted.until
    parameters = {path: resolve(model, path).parameter for path in varied}
    moved = {
        path: parameter
        for path, parameter in parameters.items()
        if parameter.path in fitted_checksums
    }
    # Any change shows whether a path reaches the fitted years; a table's later rows do not.
    nudged = shifted(
        model, list(moved), np.array([np.abs(numbers_of(model.get(p))).max() + 1 for p in moved])
    )
    backdated = {p.path for path, p in moved.items() if p.is_date and varied[path] < until - 1e-6}

    def rewrites(parameter: Parameter) -> bool:
        versions = (model, nudged) if parameter in moved.values() else (model,)
        if all(
            checksum(version, parameter, until) == fitted_checksums[parameter.path]
            for version in versions
        ):
            return False
        return (
            parameter.path in {*fitted.dates, *backdated}
            or _acts_from(model, parameter.path) < until - 1e-6
        )

    early = [
        parameter.path
        for parameter in parameters_of(model)
        if parameter.path in fitted_checksums and rewrites(parameter)
    ]
    if not early:
        return ""
    return (
        f"This changes {', '.join(early)}, which acted before the fitted data end in "
        f"{model._clock.text(fitted.until)}. So it asks about another past, "
        "which the fit no longer matches. For a "
        "future intervention, give it its date before you fit, and state past ones apart from it."
    )
