"""Trajectories at many points, such as a fit's draws."""

import numpy as np
import pandas as pd

from jaxmal.batches.retries import Report
from jaxmal.batches.sweeping import solve_batch
from jaxmal.core.derived import state_size
from jaxmal.core.model import Model
from jaxmal.engine.check import OK
from jaxmal.engine.readouts import ByPatch, Trajectory, unflattened
from jaxmal.errors import InputError, warn
from jaxmal.progress import progress_bar
from jaxmal.tracing.outline import reading_shapes

MOST_NUMBERS = 200_000_000
#: The share of a fit's draws that may fail to be solved.
_MOST_FAILED = 0.01


def solve_points(
    model: Model, readout: Trajectory, paths: tuple[str, ...], values: np.ndarray, report: Report
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Solve at each row of `values`, for the readings with points as their first axis, and statuses."""
    if len(values) * len(readout.times) * state_size(model) > MOST_NUMBERS:
        raise InputError(
            f"These runs would hold over {MOST_NUMBERS:,} numbers. Use fewer points or times."
        )
    read, status = solve_batch(model, paths, values, readout, report=report)
    return unflattened(read, reading_shapes(model, readout)), status


def over_draws(model: Model, readout: ByPatch, draws: pd.DataFrame) -> dict[str, np.ndarray]:
    """Solve at each of a fit's draws. A few that fail hold NaN; if many do, warn and give nothing."""
    with progress_bar(len(draws), "draws") as report:
        read, status = solve_batch(model, tuple(draws), draws.to_numpy(), readout, report=report)
    if (failed := (status != OK).mean()) <= _MOST_FAILED:
        return unflattened(read, reading_shapes(model, readout))
    warn(
        f"{failed:.0%} of the fit's draws cannot be solved, so this result has no intervals. The "
        "estimates are too uncertain: fit again, with priors.",
        stacklevel=4,
    )
    return {}
