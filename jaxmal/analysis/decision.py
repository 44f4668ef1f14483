"""A threshold under a fit's uncertainty: how much is enough with a given probability."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from jaxmal.analysis.arguments import Interval
from jaxmal.analysis.threshold import threshold
from jaxmal.core.model import Model
from jaxmal.errors import InputError, SolveError, warn


def check_probability(probability: float) -> None:
    if not 0 < probability < 1:
        raise InputError(f"probability is {probability}. Give a proportion, such as 0.9.")


def _contains(whole: str, part: str) -> bool:
    """Tell whether the path `part` is `whole`, or lies within it."""
    return f"{part}.".startswith(f"{whole}.")


def check_not_estimated(paths: Sequence[str], estimated: Sequence[str]) -> None:
    for path in paths:
        if any(_contains(path, other) or _contains(other, path) for other in estimated):
            raise InputError(f"{path} was estimated, so it cannot also be changed or solved for.")


def warn_of_doubts(doubts: Sequence[str] | None) -> None:
    """Say, wherever draws are used, what their check found wrong."""
    unchecked = (
        "The draws of this scenario are from a normal approximation that was never checked, so its "
        "intervals and probabilities may be wrong. Fit it again."
    )
    for doubt in [unchecked] if doubts is None else doubts:
        warn(doubt, stacklevel=4)


def fitted_draws(model: Model) -> pd.DataFrame:
    """Tabulate a fitted scenario's estimates, and under them its draws. With no fit, the table is empty.

    A value that has been set since the fit is not drawn.
    """
    fitted = model._study.fitted
    if fitted is None or not fitted.draws:
        return pd.DataFrame()

    def is_kept(path: str, estimate: float) -> bool:
        try:
            return bool(np.allclose(model.get(path), estimate, rtol=1e-12, atol=1e-15))
        except (InputError, TypeError):
            # Its patch has been dropped, or its table replaced.
            return False

    table = pd.DataFrame(fitted.draws, columns=list(fitted.paths))
    kept = [path for path in fitted.paths if is_kept(path, table[path][0])]
    if changed := [path for path in fitted.paths if path not in {*kept}]:
        more = ", ..." if len(changed) > 3 else ""
        warn(
            f"{', '.join(changed[:3])}{more} changed after the fit, and so count as certain.",
            stacklevel=3,
        )
    if not kept:
        return pd.DataFrame()
    warn_of_doubts(fitted.doubts)
    return table[kept]


def required_draws(model: Model) -> pd.DataFrame:
    """Give `fitted_draws`, or refuse a scenario that has none."""
    if (table := fitted_draws(model)).empty:
        raise InputError(
            "A probability needs the draws of a fit, and this scenario has none. Use one that a fit wrote."
        )
    return table


def decision(
    model: Model,
    solve_for: str,
    outcome: str,
    level: float | None = None,
    *,
    probability: float = 0.9,
    between: Interval | None = None,
    goal: str = "below",
    draws: pd.DataFrame | None = None,
) -> xr.Dataset:
    """Find a threshold for a fitted scenario, with the fit's uncertainty and any drift still to come.

    Args:
        model: A fitted scenario, such as `Fit.model`; or with `draws`, any model.
        solve_for, outcome, level, between, goal: As in `threshold`.
        probability: How sure ``assured`` has to be of meeting the level.
        draws: A table with a column for each path, whose first row holds the estimates and whose
            other rows are draws; by default the scenario's.

    Returns:
        ``threshold`` at the estimates; ``lower`` and ``upper`` of its 95% interval; ``assured``, the
        value that meets the level with `probability`; and the share of draws that are
        ``unreachable``. A value that is out of reach is infinite.

    Example:
        >>> import jaxmal as jm
        >>> import pandas as pd
        >>> model = jm.load("assembly")
        >>> draws = pd.DataFrame({"biting_rate": [16, 14, 15, 16, 17, 18]})  # the estimate comes first
        >>> needed = jm.decision(model, "mda.coverage", "incidence.patch2", probability=0.75, draws=draws)
        >>> print(f"{needed['threshold'].item():.2f} {needed['assured'].item():.2f}")
        0.81 0.90
    """
    check_probability(probability)
    table = required_draws(model) if draws is None else draws
    check_not_estimated([solve_for], list(table.columns))
    thresholds = threshold(
        model, solve_for, outcome, level, points=table, between=between, goal=goal
    )
    status = thresholds["status"].values
    side = thresholds["needs"].values
    if thresholds.attrs["failed"] > 0.01 * (len(table) - 1):
        raise SolveError(
            "Over 1% of the draws cannot be solved: the estimates are too uncertain. Give priors."
        )
    # The side that is safe: more of an intervention, or less of a harm. Failed draws count as unmet.
    safe = -1 if (side == "at_most").sum() > (side == "at_least").sum() else 1
    needed = np.where(status == "found", thresholds["threshold"], safe * np.inf)
    needed[status == "already_met"] = thresholds.attrs["lower" if safe == 1 else "upper"]
    lower, upper = np.quantile(needed[1:], [0.025, 0.975], method="inverted_cdf")
    assured = safe * np.quantile(safe * needed[1:], probability, method="inverted_cdf")
    summary = {
        "threshold": needed[0],
        "lower": lower,
        "upper": upper,
        "assured": assured,
        "probability": probability,
        "unreachable": float((status[1:] == "unreachable").mean()),
    }
    result = xr.Dataset(summary, attrs={**thresholds.attrs, "kind": "decision", "safe_side": safe})
    return result.assign(
        draws=("draw", needed[1:], {**thresholds["threshold"].attrs, "table": "draws"})
    )
