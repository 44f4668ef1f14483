"""Finite differences over every parameter of a model, as one batch."""

import numpy as np

import jaxmal as jm
from jaxmal.batches.retries import Execution
from jaxmal.batches.sweeping import solve_batch
from jaxmal.engine.readouts import Outcomes


def assert_derivatives_match_differences(model, outcome, parameters=None, finer=4):
    """Each derivative to 1e-4 of itself, or of a thousandth of the largest, on a common scale.

    The differences are of solves with `finer` times the usual steps.
    """
    result = jm.sensitivity(model, outcome, parameters)
    paths, values = list(result["parameter"].values), result["value"].values
    scale = np.where((result["unit"] == "year") | (values == 0), 1.0, np.abs(values))
    steps = np.diag(1e-6 * scale)
    points = np.concatenate([values + steps, values - steps])
    readout = type("Finer", (Outcomes,), {"refinement": finer})((outcome,))
    solved = solve_batch(model, tuple(paths), points, readout, Execution(chunk_size=8))[0][:, 0]
    expected = (solved[: len(paths)] - solved[len(paths) :]) / 2e-6
    floor = 1e-3 * np.abs(expected).max()
    wrong = np.abs(result["derivative"].values * scale - expected) / np.maximum(
        np.abs(expected), floor
    )
    assert wrong.max() < 1e-4, f"{paths[wrong.argmax()]} is off by {wrong.max():.1e}"
    return result
