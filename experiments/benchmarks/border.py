"""The border model from 1990 to 2018, against vectorised NumPy under SciPy."""

import functools
import itertools

import numpy as np
from derivatives import gradient_cost
from scipy.integrate import solve_ivp
from timing import header, row, timed

import jaxmal as jm

full = jm.load("mpumalanga-2015").set({"spraying.coverage": 0.6})
base = full.set({"interventions": False})
BETA, DELAY = base.get("beta"), 5 / 52
SEASON = base.get("season.maputo")
place = np.stack([base.get("latitude"), base.get("longitude")], axis=1)
distance = 1 + np.linalg.norm(place[:, None] - place, axis=-1)
local = np.pad(distance[:5, :5] ** -2.613 * (1 - np.eye(5)), (0, 1))
local[:5] /= local[:5].sum(1, keepdims=True)
border = distance[5, :5] ** -8.385 / (distance[5, :5] ** -8.385).sum()


def linear_part(inbound_weeks: float) -> np.ndarray:
    """All but infection, as one matrix over (compartment, patch, group) and the treated counter."""
    out = np.zeros((6, 6))
    out[:5, 5], out[5, :5] = 52 / 765.19 * border, 52 / inbound_weeks * border
    pair = np.eye(3)[:, None, :, None] * np.eye(3)[None, :, None, :]
    moves = np.kron((local + local.T) / 2 * 52 / 48.603, np.eye(3)) + np.kron(
        np.eye(6), 26 * pair[1, 0]
    )
    moves += np.kron(out, pair[0, 2]) + np.kron(out.T, pair[2, 1])
    course = np.zeros((6, 6))
    course[1, 2] = course[3, 4] = 26
    course[[1, 2], 0], course[4, 0] = 52 / (6 / 7 + 0.5), 2
    people = np.diag([1.0] * 5 + [0])
    rates = np.kron(course, np.eye(18)) + np.kron(people, moves)
    to_births = np.outer(people.diagonal(), np.eye(6)[0])
    rates += 0.0105 * np.kron(to_births, np.kron(np.eye(6), pair[:, 0].sum(0)))
    matrix = rates.T - np.diag(rates.sum(1))
    matrix[90:, 18:54] = np.tile(course[1, 0] * np.eye(18), 2)
    return matrix


def prevalence(y: np.ndarray) -> np.ndarray:
    people = y.reshape(6, 6, 3, -1)[:5].sum(2)
    return (people[2] + people[4]) / people.sum(0)


def scipy_run(spraying: float, method: str, tolerance: float) -> np.ndarray:
    """Treated cases by patch from 2013 to 2018, by the method of steps."""
    contact = BETA * (1 - 0.9 * np.array([0.6] * 5 + [spraying]))
    y = np.zeros((6, 6, 3))
    y[0, :, 0], y[4, :, 0] = 0.99 * base.get("population"), 0.01 * base.get("population")
    matrices = {False: linear_part(1258.828), True: linear_part(319.042)}

    def change(t: float, y: np.ndarray, past: np.ndarray, begin: float, late: bool) -> np.ndarray:
        slope = matrices[late] @ y
        season = np.interp(t, SEASON.times, SEASON.values, period=1)
        new = (contact * season * ((t - begin) ** powers @ past))[:, None] * y[:18].reshape(6, 3)
        slope[:18] -= new.ravel()
        new[:, 0] += new[:, 1]
        new[:, 1] = 0
        treated = new * (0.95, 0.95, 0.55 if late else 0.5655)
        slope[18:36] += treated.ravel()
        slope[54:72] += (new - treated).ravel()
        return slope

    y, powers, nodes = y.ravel(), np.arange(7), (1 - np.cos(np.linspace(0, np.pi, 7))) / 2 * DELAY
    past = np.outer(powers == 0, prevalence(y))
    for begin in np.arange(1990, 2018, DELAY):
        end, samples = min(begin + DELAY, 2018), np.zeros((7, 6))
        for a, b in itertools.pairwise(
            [begin, *(t for t in (2005.25, 2013) if begin < t < end), end]
        ):
            y[90:] *= a != 2013
            options = {"rtol": tolerance, "atol": tolerance * 1e-2, "dense_output": True}
            solved = solve_ivp(
                change, (a, b), y, method, args=(past, begin, a >= 2005.25), **options
            )
            y, here = solved.y[:, -1], begin + nodes >= a - 1e-9
            samples[here] = prevalence(solved.sol(begin + nodes[here])).T
        past = np.linalg.solve(nodes[:, None] ** powers, samples)
    return y[90:].reshape(6, 3).sum(1)


def batch(model: jm.Model) -> np.ndarray:
    result = jm.sweep(model, {"spraying.coverage.maputo": "0.6:0.9:256"}, outcomes="treated")
    return result.drop_vars("status").to_dataarray().values[:, -1]


exact = batch(base.set({"solver.steps_per_year": 576}))
header("1990 to 2018, with the delay", "ms a run", "compiling, s", "error")
for name, model in (("5 compartments", base), ("15 compartments", full)):
    treated, seconds, compiling = timed(functools.partial(batch, model), 3)
    row(
        f"jaxmal, a batch of 256, {name}",
        1000 * seconds / 256,
        compiling,
        np.abs(treated / exact - 1).max(),
    )
for method in ("RK45", "LSODA"):
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7):
        treated, seconds, _ = timed(functools.partial(scipy_run, 0.9, method, tolerance), 0)
        if (error := np.abs(treated / exact - 1).max()) <= 1e-4:
            break
    row(f"SciPy {method}, rtol {tolerance}, 5 compartments", 1000 * seconds, 0, error)

random = np.random.default_rng(0)
wide = full.set(
    {
        "patches": [*(f"p{at}" for at in range(59)), "maputo"],
        **{"population": 1e5, "beta": 20, "spraying.coverage": 0.6},
        **{"latitude": random.uniform(-26, -24, 60), "longitude": random.uniform(30, 33, 60)},
    }
)
_, seconds, compiling = timed(lambda: jm.sweep(wide, {"beta.maputo": "20:40:16"}), 1)
row("jaxmal, 60 synthetic patches, 15 compartments", 1000 * seconds / 16, compiling, "")

header("one model", "milliseconds", "solves", "compiling, s")
gradient_cost(base, "treated.nkomazi", "5 compartments")
gradient_cost(full, "treated.nkomazi", "15 compartments")
