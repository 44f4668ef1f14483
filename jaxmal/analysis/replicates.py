"""Stochastic replicates, their prediction bands, and the probability of elimination."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from scipy import stats

from jaxmal.analysis.arguments import Devices, Time, Values
from jaxmal.analysis.cautions import caution
from jaxmal.analysis.decision import fitted_draws
from jaxmal.analysis.elimination import by_outcome, infected_compartments, through_time
from jaxmal.analysis.labels import provenance
from jaxmal.analysis.leap import OUTCOMES, Leap, euler, longest_leap
from jaxmal.analysis.simulate import labelled_run
from jaxmal.analysis.sweep import chosen_outcomes
from jaxmal.analysis.threshold import continuous, search_interval
from jaxmal.analysis.trajectories import MOST_NUMBERS
from jaxmal.batches.points import listed_times
from jaxmal.batches.retries import Execution, map_points
from jaxmal.core.declarations import parameters_of
from jaxmal.core.derived import initial_states, last_read, state_size
from jaxmal.core.editing import in_float64, single_value
from jaxmal.core.model import Model
from jaxmal.core.paths import find_declared, resolve, resolve_distinct
from jaxmal.core.schedules import SAME_TIME
from jaxmal.dates import dated
from jaxmal.engine.backends.kernel import Partial
from jaxmal.engine.check import INVALID, OK
from jaxmal.engine.entry import prepare
from jaxmal.engine.mesh import distinct_times
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Outcomes, Trajectory, unflattened
from jaxmal.engine.solve import saved_times, trajectory_readout
from jaxmal.engine.stochastic import replicate
from jaxmal.errors import InputError, SolveError, check_replicates
from jaxmal.progress import progress_bar


@dataclasses.dataclass(frozen=True)
class _Setup:
    """What all replicates share."""

    #: In 64 bits, and with fixed steps.
    model: Model
    #: It has the times that were asked for, those that outcomes read, and when chance begins.
    trajectory: Trajectory
    #: One replicate, as a function of a method, a model and a key.
    run: Partial
    leap: Leap

    @classmethod
    def of(
        cls, model: Model, times: np.ndarray, outcomes: Outcomes, since: float, bias: float
    ) -> "_Setup":
        """Choose the step, by solving for the mean run."""
        model = in_float64(model).set({"solver.method": "fixed"})
        trajectory = trajectory_readout(model, distinct_times(np.append(times, since)))
        run = Partial(replicate, (trajectory, outcomes, since))
        leap = longest_leap(model, trajectory, outcomes, since, run, bias)
        return cls(model, trajectory, run, leap)


def _intervals(
    model: Model, draw: bool | Mapping[str, tuple[float, float]]
) -> dict[str, tuple[float, float]]:
    """Give 95% intervals by path. A declared one moves in proportion when its value has been changed."""
    if isinstance(draw, Mapping):
        resolve_distinct(model, list(draw))
        return {
            address.path: search_interval(model, address, draw[asked])
            for asked in draw
            for address in continuous(model, asked)
        }
    if not draw:
        return {}
    intervals = {}
    for parameter in parameters_of(model):
        declared = {parameter.path: parameter.interval} if parameter.interval else {}
        if isinstance(parameter.interval, Mapping):
            labels = model.axes()[parameter.by[0]]
            declared = {
                f"{parameter.path}.{k}": v for k, v in parameter.interval.items() if k in labels
            }
        for path, (lower, upper) in declared.items():
            if factor := single_value(model, path) / single_value(type(model)(), path):
                intervals[path] = factor * lower, factor * upper
    return intervals


def _draws(
    model: Model, intervals: Mapping[str, tuple[float, float]], seed: int, count: int
) -> Float[np.ndarray, "replicates paths"]:
    """Draw from normals cut to each parameter's range. More replicates leave the first as they were."""
    values = np.random.default_rng(seed).random((count, len(intervals)))
    for column, (path, (lower, upper)) in enumerate(intervals.items()):
        middle = (lower + upper) / 2
        spread = (upper - lower) / (2 * stats.norm.ppf(0.975))
        ends = (np.array(resolve(model, path).parameter.range.inner()) - middle) / spread
        values[:, column] = stats.truncnorm.ppf(values[:, column], *ends, middle, spread)
    return values


def _random_run(
    run: Partial, method: Method, model: Model, numbers: Float[Array, "2"]
) -> tuple[Array, Array]:
    """Run one replicate, as a vector that begins with its outcomes. `numbers` are the seed and its number."""
    seed, number = numbers.astype("uint32")
    values, status = run(method, model, jax.random.fold_in(jax.random.key(seed), number))
    return ravel_pytree(values)[0], status


def _check_whole_people(model: Model) -> None:
    states = initial_states(model)
    people = np.array([states[name] for name in model.compartments])
    if people.sum() < 2 and not np.allclose(people, people.round()):
        raise InputError(
            "A stochastic run counts whole people, and this model starts with fractions of one. "
            "Give compartments as numbers of people, and not as proportions."
        )


def _check_request(
    model: Model, replicates: int, times: Float[np.ndarray, " times"], since: float, bias: float
) -> None:
    if not model.start <= since < times[-1]:
        raise InputError(
            f"since is {since:g}. Give a time from {model.start:g} to before {times[-1]:g}."
        )
    if replicates * len(times) * state_size(model) > MOST_NUMBERS:
        raise InputError(
            f"These runs would hold over {MOST_NUMBERS:,} numbers. Use fewer replicates or times."
        )
    if not 0 < bias < 1:
        raise InputError(f"bias is {bias}. Give a proportion, such as 0.02.")


def _drawn_parameters(
    model: Model,
    intervals: Mapping[str, tuple[float, float]],
    joint: pd.DataFrame,
    seed: int,
    replicates: int,
) -> tuple[tuple[str, ...], Float[np.ndarray, "replicates paths"]]:
    """Draw each run's parameters: from a fit's `joint` draws, and the others from `intervals`."""
    estimated = {find_declared(model, path).path for path in joint}
    independent = {
        path: interval
        for path, interval in intervals.items()
        if find_declared(model, path).path not in estimated
    }
    drawn = _draws(model, independent, seed, replicates)
    if joint.size:
        order = np.random.default_rng(seed).permutation(len(joint))
        drawn = np.hstack([drawn, joint.to_numpy()[np.resize(order, replicates)]])
    return (*independent, *joint), drawn


def _check_all_solved(status: np.ndarray) -> None:
    # Leaving out the runs that failed would bias the rest.
    if (status == INVALID).any():
        raise InputError("Some drawn values break a constraint of the model. Narrow the intervals.")
    if failed := int((status != OK).sum()):
        raise SolveError(
            f"{failed} of {len(status)} runs met a negative rate, or one too high for any step."
        )


def _solve_replicates(
    setup: _Setup,
    paths: tuple[str, ...],
    drawn: Float[np.ndarray, "replicates paths"],
    seed: int,
    execution: Execution,
    progress: bool | None,
) -> dict[str, np.ndarray]:
    """Run a replicate for each row of `drawn`. One that fails is tried again with shorter steps."""
    count = len(drawn)
    columns = np.column_stack([drawn, np.full(count, seed), np.arange(count)])
    methods = (euler(setup.model, setup.leap.refinement * factor) for factor in (1, 4, 16))
    task = Partial(_random_run, (setup.run,))
    with progress_bar(count, "runs", progress) as report:
        read, status = map_points(task, setup.model, paths, columns, methods, execution, report)
    _check_all_solved(status)
    return unflattened(read, {name: mean.shape for name, mean in setup.leap.mean.items()})


def _labelled(
    model: Model,
    trajectory: Trajectory,
    values: dict[str, np.ndarray],
    outcomes: tuple[str, ...],
    infected: Sequence[str],
) -> xr.Dataset:
    """Build the dataset of runs, with their outcomes and the chances of elimination."""
    series = {name: value for name, value in values.items() if name != OUTCOMES}
    result = labelled_run(model, trajectory, series, ("replicate",))
    replicates = np.arange(len(values[OUTCOMES]))
    result = result.assign_coords(replicate=replicates, outcome=np.array(outcomes, object))
    result["outcome_value"] = ("replicate", "outcome"), values[OUTCOMES], {"table": "outcomes"}
    return result.assign(by_outcome(model, result) | through_time(model, result, infected))


def simulate_stochastic(
    model: Model,
    replicates: int,
    *,
    seed: int,
    times: Values | None = None,
    since: Time | None = None,
    draw: bool | Mapping[str, tuple[float, float]] = False,
    bias: float = 0.02,
    outcomes: str | Sequence[str] | None = None,
    infected: str | Sequence[str] = (),
    chunk_size: int | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Simulate runs with whole people, in which every flow is a random count.

    Args:
        model: The model.
        replicates: How many runs.
        seed: A run depends on this and on its number, and not on chunks or devices.
        times: As in `simulate`.
        since: When chance begins; by default the start. Until then a run follows the ODE.
        draw: Draw parameters for each run: True for a fit's draws and the model's intervals,
            or 95% intervals by path.
        bias: The relative error allowed in the mean, and in the variance of stays. It sets the step.
        outcomes: The names of those to keep; by default all but those that are `on_request`.
            Unlike `sweep`, this takes no `Outcome` made on the spot.
        infected: The compartments that are empty where a place is clear. By default they are the
            model's; and if it names none, a place is clear after a year with no case.
        chunk_size, devices, progress: As in `sweep`.

    Returns:
        The trajectory by ``replicate``; ``outcome_value`` by replicate and outcome; their
        ``elimination_probability`` with a 95% interval for its sampling error; by time, the chance
        that each patch is ``clear`` and that they are ``all_clear`` at once; and what was drawn.

    Example:
        >>> import jaxmal as jm
        >>> class Outbreak(jm.Model):
        ...     compartments = ("S", "I")
        ...     end = 5
        ...     def initial(self):
        ...         return {"S": 999.0, "I": 1.0}
        ...     def flows(self, y, now):
        ...         return [jm.Flow("S", "I", 4 * y.I / y.population), jm.Flow("I", "S", 2.0)]
        >>> runs = jm.simulate_stochastic(Outbreak(), 2000, seed=0, times=[0, 5], infected="I")
        >>> print(f"{runs['all_clear'].sel(time=5).item():.1f}")  # one case dies out with the chance 1 / R0
        0.5
    """
    check_replicates(replicates)
    model = prepare(model)
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise InputError(f"seed is {seed}. Give a whole number from 0 to {2**32 - 1}.")
    since = model.start if since is None else float(dated(since, model._clock))
    names = chosen_outcomes(model, outcomes)
    asked = saved_times(model, listed_times(model, times))
    kept = distinct_times(np.concatenate([asked, Outcomes(names).saved_times(model)]))
    caution(model, {}, last_read(model, names))
    _check_request(model, replicates, kept, since, bias)
    _check_whole_people(model)
    infected = infected_compartments(model, infected)
    setup = _Setup.of(model, kept, Outcomes(names), since, bias)

    intervals = _intervals(model, draw)
    joint = fitted_draws(model)[1:] if draw is True else pd.DataFrame()
    paths, drawn = _drawn_parameters(model, intervals, joint, seed, replicates)
    if draw and not paths:
        raise InputError(
            "This model declares no intervals to draw from, and holds no draws of a fit. In Python, "
            "give your own as draw={'PATH': (lower, upper)}."
        )
    execution = Execution(chunk_size, devices)
    values = _solve_replicates(setup, paths, drawn, seed, execution, progress)

    values = _at_times(asked, setup.trajectory, values)
    result = _labelled(model, Trajectory(asked, setup.trajectory.counted), values, names, infected)
    if paths:
        result["drawn"] = xr.DataArray(
            drawn,
            {"replicate": result["replicate"], "parameter": np.array(paths, object)},
            attrs={"table": "drawn"},
        )
    return result.assign_attrs(
        provenance(model, "replicates", seed=seed, since=since),
        steps_per_year=setup.leap.refinement * model.solver_steps_per_year,
        bias=max(setup.leap.mean_error, setup.leap.variance_error / 2),
    )


def _at_times(
    asked: tuple[float, ...], kept: Trajectory, values: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Drop the times that only outcomes read. Their counts go to the next time that stays."""
    rows = np.searchsorted(kept.times, np.array(asked) - SAME_TIME)
    firsts = np.append(0, rows[:-1] + 1)

    def thinned(name: str, value: np.ndarray) -> np.ndarray:
        if name == OUTCOMES:
            return value
        if name in kept.counted:
            return np.add.reduceat(value[:, : rows[-1] + 1], firsts, axis=1)
        return value[:, rows]

    return {name: thinned(name, value) for name, value in values.items()}
