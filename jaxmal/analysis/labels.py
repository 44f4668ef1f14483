"""What every labelled result carries."""

import warnings
from typing import Any

import xarray as xr

from jaxmal.core.derived import outcome_period
from jaxmal.core.model import Model
from jaxmal.core.scenario_text import to_toml
from jaxmal.errors import InputError, ResultWarning
from jaxmal.version import __version__

RESULT_FORMAT = 1


def provenance(model: Model, kind: str, **more: Any) -> dict[str, Any]:
    """The attributes that say what a result is, and let it be made again."""
    return {
        "kind": kind,
        "jaxmal_version": __version__,
        "result_format": RESULT_FORMAT,
        "scenario_name": model._study.name or model.name,
        "scenario": to_toml(model),
        **more,
    }


def as_dataset(result: Any) -> xr.Dataset:
    """A result, or the one that a fit holds."""
    dataset = result if isinstance(result, xr.Dataset) else getattr(result, "result", None)
    if not isinstance(dataset, xr.Dataset) or "kind" not in dataset.attrs:
        raise InputError(
            f"This {type(result).__name__} is not a jaxmal result. Pass the whole dataset."
        )
    return dataset


def outcome_attributes(model: Model, name: str) -> dict[str, Any]:
    stem, outcome = next(
        pair for pair in model.outcomes().items() if f"{name}.".startswith(f"{pair[0]}.")
    )
    level = {} if outcome.elimination is None else {"elimination": outcome.elimination}
    return {"units": outcome.unit, "outcome": stem, "period": outcome_period(model, name), **level}


def warn_of_failures(failed: int, total: int) -> None:
    if failed:
        warnings.warn(
            f"{failed:,} of {total:,} points failed, and hold NaN; see 'status'. 'invalid' breaks "
            "a constraint of the model, and 'failed' could not be solved within tolerance.",
            ResultWarning,
            stacklevel=3,
        )
