"""A kernel's spare knots leave a problem's readings and derivatives as they are."""

import numpy as np
import pandas as pd
import pytest

import jaxmal as jm
from jaxmal.core.editing import with_point
from jaxmal.inference.posing import Options, pose
from jaxmal.inference.predictor import Predictor, methods_for


@pytest.mark.slow
def test_two_places_with_a_season_and_a_drift_match_a_plain_run_and_its_differences():
    edges = 2020 + np.arange(9) / 12
    months = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "count": 300})
    data = pd.concat([months.assign(place=place) for place in ("north", "south")])
    options = Options(seasonal="contact_rate", drift="contact_rate")
    problem = pose(jm.load("district").set(end=2022), [data], options)[0][0].posterior.problem
    predictor = Predictor(problem, methods_for(problem)[0])
    random = np.random.default_rng(0)
    point = problem.start + random.normal(0, 0.1, problem.size)
    direction = random.normal(0, 1e-5, problem.size)

    (prediction,) = predictor.predictions(point[None])
    model = with_point(problem.model, problem.paths, problem.values(point))
    run = jm.simulate(model, edges)["treated"][1:]
    np.testing.assert_allclose(prediction.readings, run.T.values.ravel(), rtol=1e-4)

    sides = np.array([point - direction, point + direction])
    below, above = predictor.readings(sides)
    (change,) = np.diff(problem.values(sides), axis=0)[:, problem.differentiated]
    np.testing.assert_allclose(prediction.jacobian @ change, above - below, rtol=1e-5)
