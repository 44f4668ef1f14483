"""Finite differences over every parameter of a model, as one batch."""

import numpy as np
import pandas as pd

import jaxmal as jm


def assert_derivatives_match_differences(model, outcome, parameters=None, finer=4):
    """Each derivative to 1e-4 of itself, or of a thousandth of the largest, on a common scale.

    The differences are of solves with `finer` times the usual steps; the gradient takes twice.
    """
    result = jm.sensitivity(model, outcome, parameters)
    paths, values = list(result["parameter"].values), result["value"].values
    scale = np.where((result["unit"] == "year") | (values == 0), 1.0, np.abs(values))
    steps = np.diag(1e-6 * scale)
    points = pd.DataFrame(np.concatenate([values + steps, values - steps]), columns=paths)
    model = model.set({"solver.steps_per_year": finer * model.get("solver.steps_per_year")})
    solved = jm.sweep(model, points=points, outcomes=outcome, chunk_size=8)[outcome].values
    expected = (solved[: len(paths)] - solved[len(paths) :]) / 2e-6
    floor = 1e-3 * np.abs(expected).max()
    wrong = np.abs(result["derivative"].values * scale - expected) / np.maximum(
        np.abs(expected), floor
    )
    assert wrong.max() < 1e-4, f"{paths[wrong.argmax()]} is off by {wrong.max():.1e}"
    return result
