"""What matters, at the scenario's own values: derivatives and elasticities."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from jaxmal.analysis.arguments import Interval, Values
from jaxmal.analysis.cautions import caution
from jaxmal.analysis.labels import provenance, time_coordinates
from jaxmal.analysis.threshold import continuous, threshold
from jaxmal.batches.gradients import batch_slopes, gradient_methods, warn_of_derivatives
from jaxmal.batches.points import listed_times
from jaxmal.core.declarations import parameters_of
from jaxmal.core.derived import last_read, one_outcome, outcome_meaning
from jaxmal.core.model import Model
from jaxmal.core.paths import Address, numbers_of, scalar_paths
from jaxmal.engine.backends.kernel import Partial
from jaxmal.engine.check import unsolved
from jaxmal.engine.derivatives import differentiate, variation_of_leaves
from jaxmal.engine.entry import prepare
from jaxmal.engine.methods import Method, fallback_methods
from jaxmal.engine.readouts import Outcomes, SeriesReadout
from jaxmal.engine.solve import by_methods_in_turn, trajectory_readout
from jaxmal.errors import InputError


class _Element(NamedTuple):
    """One number of a parameter, at a `position` in its flattened array."""

    path: str
    address: Address
    position: int


def _elements(model: Model, parameters: str | Sequence[str] | None) -> list[_Element]:
    """List each number that `parameters` names."""
    if parameters is None:
        parameters = [
            parameter.path
            for parameter in parameters_of(model)
            if not (parameter.whole or parameter.is_module)
        ]
    by_path: dict[str, _Element] = {}
    for address in continuous(model, parameters):
        if (leaf := getattr(model, address.parameter.name)) is None:
            raise InputError(f"{address.path} has no value here. Set one first.")
        shape = numbers_of(leaf).shape
        paths = scalar_paths(model, address.parameter)
        for position in np.flatnonzero(address.mask(shape)):
            by_path[paths[position]] = _Element(paths[position], address, int(position))
    if not by_path:
        raise InputError("There is no parameter to differentiate by. Name one or more.")
    return list(by_path.values())


def _pick(tree: Model, elements: list[_Element]) -> Float[np.ndarray, " numbers"]:
    """Take each element's number from a model, or from a tree of the same structure."""
    numbers = []
    for element in elements:
        leaf = getattr(tree, element.address.parameter.name)
        numbers.append(np.ravel(numbers_of(leaf))[element.position])
    return np.array(numbers)


def _labelled(
    model: Model, elements: list[_Element], outcome: float | np.ndarray, slopes: np.ndarray
) -> xr.Dataset:
    """Build the dataset of derivatives. `slopes` has parameters as its last axis, after any time."""
    values = _pick(model, elements)
    dims = ("time", "parameter")[-slopes.ndim :]
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = np.where(outcome == 0, np.nan, slopes / outcome) + 0.0
    units = np.array([element.address.parameter.unit for element in elements], dtype=object)
    variables = {
        "value": ("parameter", values),
        "derivative": (dims, slopes + 0.0),
        "elasticity": (dims, relative * values + 0.0),
        "relative_derivative": (dims, relative),
        "unit": ("parameter", units),
    }
    paths = np.array([element.path for element in elements], dtype=object)
    return xr.Dataset(variables, {"parameter": paths})


def gradient(name: str, method: Method, model: Model) -> tuple[tuple[Array, Array], Array]:
    """Compute an outcome, its derivatives by all the model's numbers as one vector, and its fault."""
    variation = variation_of_leaves(model, range(len(jax.tree.leaves(model))))
    derivatives = differentiate(variation, Outcomes((name,)), method, weights=jnp.ones(1))
    return (derivatives.values_or_nan[0], derivatives.checked), derivatives.fault


def _shaped_like(model: Model, numbers: Float[np.ndarray, " numbers"]) -> Model:
    """Fill the model's leaves from one flat vector."""
    leaves, structure = jax.tree.flatten(model)
    pieces = np.split(numbers, np.cumsum([np.size(leaf) for leaf in leaves], dtype=int))
    return jax.tree.unflatten(structure, map(np.reshape, pieces, map(np.shape, leaves)))


def _slopes(
    model: Model, name: str, elements: list[_Element]
) -> tuple[float, Float[np.ndarray, " numbers"]]:
    """Differentiate an outcome, taking each derivative from the first method that passes its check."""
    count = sum(map(np.size, jax.tree.leaves(model)))
    positions = _pick(_shaped_like(model, np.arange(count)), elements)
    wanted = np.append(True, np.isin(np.arange(count), positions))
    task = Partial(gradient, (name,))
    value, derivatives = by_methods_in_turn(task, model, gradient_methods(model), wanted)
    value = float(value)
    slopes = derivatives[positions]
    warn_of_derivatives(model, [element.path for element in elements], slopes[None])
    return value, slopes


def sensitivity(
    model: Model,
    outcome: str,
    parameters: str | Sequence[str] | None = None,
    *,
    solve_for: str | None = None,
    level: float | None = None,
    between: Interval | None = None,
) -> xr.Dataset:
    """Differentiate an outcome, or a threshold, by many parameters in one reverse pass.

    A date has an arbitrary zero, so read its ``relative_derivative`` and not its elasticity.

    Args:
        model: The model, at whose values the derivatives are taken.
        outcome: One outcome, such as ``"incidence.patch2"``.
        parameters: The paths to differentiate by; by default all but whole numbers and modules.
        solve_for: Differentiate the threshold of this path, at which `outcome` crosses `level`.
        level, between: As in `threshold`. They need `solve_for`.

    Returns:
        A dataset with a ``parameter`` for each number that the paths name. It has that number's
        ``value`` and ``unit``, the ``derivative``, the ``elasticity``, and the
        ``relative_derivative``: the share by which the result changes for one unit of the parameter.
        The attribute ``result`` is the outcome or the threshold itself.

    Example:
        >>> import jaxmal as jm
        >>> model = jm.load("assembly")
        >>> slopes = jm.sensitivity(model, "incidence.patch2", "biting_rate")
        >>> print(f"{slopes['elasticity'].sel(parameter='biting_rate.patch2').item():.1f}")
        1.7
    """
    model = prepare(model)
    name = one_outcome(model, outcome)
    elements = _elements(model, parameters)
    if solve_for is not None:
        return _of_threshold(model, name, elements, solve_for, level, between)
    if level is not None or between is not None:
        raise InputError(
            "A level or an interval belongs to a threshold. Give --solve-for, or solve_for=."
        )
    caution(model, {}, last_read(model, [name]))
    value, slopes = _slopes(model, name, elements)
    meaning = outcome_meaning(model, name)
    return _labelled(model, elements, value, slopes).assign_attrs(
        provenance(model, "sensitivity", of=name, result=float(value), meaning=meaning)
    )


def _of_threshold(
    model: Model,
    name: str,
    elements: list[_Element],
    solve_for: str,
    level: float | None,
    between: Interval | None,
) -> xr.Dataset:
    """Find a threshold of the outcome `name`, and differentiate it by the implicit function theorem."""
    search = threshold(model, solve_for, name, level, between=between)
    if (status := search["status"].item()) != "found":
        raise InputError(
            f"The threshold of {solve_for} is '{status}' between {search.lower:g} and "
            f"{search.upper:g}, so it has no derivative. Change the level or the scenario."
        )
    if "jumps" in search:
        raise InputError(
            f"{name} jumps over its level at this threshold, which so has no derivative."
        )
    root = search["threshold"].item()
    solved = _elements(model, solve_for)
    solved_paths = {element.path for element in solved}
    elements = [element for element in elements if element.path not in solved_paths]
    partial = _slopes(model.set({solve_for: root}), name, [*solved, *elements])[1]
    slopes = -partial[len(solved) :] / partial[: len(solved)].sum()
    of = f"the threshold of {search.solve_for} for {name} = {search.level:g}"
    result = _labelled(model, elements, root, slopes)
    return result.assign_attrs(
        provenance(model, "sensitivity", of=of, result=root, meaning=search.meaning),
        solve_for=search.solve_for,
        outcome=name,
        level=float(search.level),
    )


def sensitivity_over_time(
    model: Model,
    series: str,
    parameters: str | Sequence[str] | None = None,
    times: Values | None = None,
) -> xr.Dataset:
    """Differentiate one series of the trajectory by many parameters, at each time.

    Args:
        model: The model, at whose values the derivatives are taken.
        series: A column of the trajectory, such as ``"prevalence.patch2"``.
        parameters: As in `sensitivity`.
        times: As in `simulate`.

    Returns:
        The variables of `sensitivity`, with the derivatives and elasticities by ``time`` and
        ``parameter``; and ``result``, the series itself.

    Example:
        >>> import jaxmal as jm
        >>> model = jm.load("assembly")
        >>> slopes = jm.sensitivity_over_time(
        ...     model, "prevalence.patch2", "biting_rate.patch2", times=[2017, 2019]
        ... )
        >>> slopes["elasticity"].sel(parameter="biting_rate.patch2").values.round(1).tolist()
        [1.7, 1.6]
    """
    model = prepare(model)
    trajectory = trajectory_readout(model, listed_times(model, times))
    readout = SeriesReadout.named(model, series, trajectory)
    elements = _elements(model, parameters)
    paths = tuple(element.path for element in elements)
    values, slopes = batch_slopes(
        model, readout, paths, fallback_methods(model, readout.refinement, "forward")
    )
    if np.isnan(values).any():
        raise unsolved(model.solver_tolerance)
    warn_of_derivatives(model, paths, slopes.T)
    result = _labelled(model, elements, values[:, None], slopes.T).assign(result=("time", values))
    result = result.assign_coords(time_coordinates(model, readout.times))
    return result.assign_attrs(provenance(model, "sensitivity_over_time", of=series))
