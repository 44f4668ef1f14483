"""The EIR behind a survey's prevalence: at equilibrium, or else by runs up to the survey."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float

from jaxmal.analysis.arguments import PointTable
from jaxmal.analysis.equilibrium import at_points, closed_form
from jaxmal.analysis.labels import provenance, warn_of_failures
from jaxmal.analysis.root_finder import first_crossing
from jaxmal.batches.names import status_names
from jaxmal.batches.points import Points
from jaxmal.core.copies import replaced
from jaxmal.core.declarations import declarations
from jaxmal.core.derived import pruned
from jaxmal.core.editing import in_float64, kernel_model
from jaxmal.core.flows import Arrays
from jaxmal.core.model import Model
from jaxmal.core.paths import resolve
from jaxmal.core.values import as_numbers, is_traced
from jaxmal.engine.backends.kernel import Partial
from jaxmal.engine.check import FAILED, INVALID, OK, solve_checked
from jaxmal.engine.entry import prepare
from jaxmal.engine.masking import nan_unless
from jaxmal.engine.methods import Method
from jaxmal.engine.reading import read_or_nan
from jaxmal.engine.readouts import SeriesReadout
from jaxmal.engine.refining import Task, refined
from jaxmal.errors import InputError, warn

LOWEST, HIGHEST = np.log([1e-6, 2000.0])
TOO_LOW, UNREACHABLE, MISSING = 3, 4, 5
STATUS_NAMES = ("found", "failed", "invalid", "too_low", "unreachable", "missing")
_USUAL_RUNS = 5
_MOST_RUNS = 30


def _survey(model: Model, pcr: bool) -> SeriesReadout:
    series = "survey_prevalence_pcr" if pcr else "survey_prevalence"
    return SeriesReadout((model.get("survey.time"),), (), series, None)


def _needs_runs(model: Model) -> bool:
    """Tell whether a season or a measure takes the model from its equilibrium before the survey."""
    lasts_until = closed_form(model).lasts_until
    if lasts_until is None or lasts_until(model.get("survey.time")):
        return False
    if not model.start <= model.get("survey.time") <= model.end:
        raise InputError(
            f"survey.time is {model.get('survey.time'):g}. With a season or a measure it matters, so set it "
            f"within the run, from {model.start:g} to {model.end:g}."
        )
    return True


def _at_equilibrium(model: Model, pcr: bool, log_eir: Array) -> Array:
    return closed_form(model.set({"eir": jnp.exp(log_eir)})).prevalence(pcr)


def _steady_root(model: Model, target: Array, pcr: bool) -> tuple[Array, Array, Array]:
    """Find the log of the EIR at equilibrium, a status, and how many EIRs give the prevalence."""

    def shortfall(share: Array) -> tuple[Array, Array]:
        value = _at_equilibrium(model, pcr, LOWEST + share * (HIGHEST - LOWEST))
        log_ratio = jnp.log(jnp.maximum(target, 1e-30) / value)
        return log_ratio, jnp.where(jnp.isfinite(value), OK, FAILED)

    search = first_crossing(shortfall, 1e-12)
    status = jnp.select(
        [
            jnp.isnan(target),
            (target < 0) | (target > 1),
            search.failed,
            search.probed[0] <= 0,
            ~search.crosses.any(),
        ],
        [MISSING, INVALID, FAILED, TOO_LOW, UNREACHABLE],
        OK,
    )
    root = jnp.where(status == OK, LOWEST + search.new.position * (HIGHEST - LOWEST), 0.0)
    return root, status, search.crosses.sum()


class _Secant(NamedTuple):
    """The state of a secant search for the logarithm of the EIR."""

    runs: Array
    #: Where the next run will be, and where the last one was.
    following: Array
    latest: Array
    #: The logarithm of the last run's prevalence over the target.
    excess: Array
    status: Array


def _root_of_runs(
    model: Model, target: Array, readout: SeriesReadout, method: Method, first: Array, status: Array
) -> tuple[Array, Array]:
    """Search by secants from the equilibrium's root, since a run at a far higher EIR is slow."""
    close = 1e-3 * method.tolerance

    def goes_on(search: _Secant) -> Array:
        return (search.status == OK) & (abs(search.excess) > close) & (search.runs < _MOST_RUNS)

    def step(search: _Secant) -> _Secant:
        x = search.following
        solution = solve_checked(model.set({"eir": jnp.exp(x)}), readout, method)
        excess = jnp.log(solution.values["series"][0] / target)
        slope = jnp.where(
            search.runs == 0, 1 - target, (excess - search.excess) / (x - search.latest)
        )
        following = jnp.clip(x - jnp.clip(excess / jnp.fmax(slope, 1e-3), -1, 1), LOWEST, HIGHEST)
        is_beyond = (following == x) & (abs(excess) > close)
        status = jnp.where(is_beyond, jnp.where(excess > 0, TOO_LOW, UNREACHABLE), OK)
        runs = search.runs + 1
        return _Secant(
            runs, following, x, excess, jnp.where(solution.fault, solution.status, status)
        )

    start = _Secant(jnp.zeros((), int), first, first, jnp.ones(()), status)
    end = jax.lax.while_loop(goes_on, step, start)
    return end.latest, jnp.where((end.status == OK) & (abs(end.excess) > close), FAILED, end.status)


def _invert(model: Model, prevalence: Float[Array, ""], pcr: bool, method: Method | None) -> Arrays:
    """Find the logarithm of the EIR at equilibrium; and with a `method`, go on from there by runs."""
    held, target = jax.lax.stop_gradient((model, prevalence))
    root, status, crossings = _steady_root(held, target, pcr)
    if method is not None:
        root, status = _root_of_runs(held, target, _survey(model, pcr), method, root, status)
    return {"root": jnp.where(status == OK, root, 0.0), "status": status, "crossings": crossings}


@dataclasses.dataclass(frozen=True)
class _Inversion(Task):
    """`_invert` by runs, within a pure function: the root and the status."""

    pcr: bool
    refinement: int = SeriesReadout.refinement

    @property
    def solves(self) -> int:
        return _USUAL_RUNS

    def size(self, model: Model) -> int:
        return 2

    def attempt(self, method: Method, model: Model, *prevalence: Array) -> tuple[Array, Array]:
        search = _invert(model, prevalence[0][0], self.pcr, method)
        return jnp.append(search["root"], search["status"]), search["status"] == FAILED


def _differentiable(
    model: Model, prevalence: Array, pcr: bool, by_runs: bool
) -> tuple[Array, Array]:
    """Find the EIR, with its implicit derivatives, and say whether it was found."""
    if by_runs:
        held, target = jax.lax.stop_gradient((model, jnp.asarray(prevalence, float)))
        search = dict(
            zip(("root", "status"), refined(_Inversion(pcr), held, target[None]), strict=True)
        )
    else:
        search = _invert(model, prevalence, pcr, None)
    is_found = search["status"] == OK

    def prevalence_at(log_eir: Array) -> Array:
        if not by_runs:
            return _at_equilibrium(model, pcr, log_eir)
        at_eir = model.set({"eir": jnp.exp(log_eir)})
        readings = read_or_nan(at_eir, _survey(model, pcr))[0]
        return readings["series"][0]

    log_eir = jax.lax.custom_root(
        lambda x: prevalence_at(x) - jnp.where(is_found, prevalence, 0.5),
        search["root"],
        lambda _, x: x,
        lambda slope, y: y / slope(1.0),
    )
    return nan_unless(is_found, jnp.exp(log_eir), (model, prevalence)), is_found


#: A search by runs is left out of `jit`, which would compile every retry that a bare `grad` may never need.
_differentiable_at_once = jax.jit(_differentiable, static_argnames=("pcr", "by_runs"))


def _flat_inverse(
    pcr: bool, by_runs: bool, method: Method, model: Model, prevalence: Float[Array, "1"]
) -> tuple[Array, Array]:
    """Give one point's EIR and its number of crossings as a vector, with a status."""
    search = _invert(model, prevalence[0], pcr, method if by_runs else None)
    eir = jnp.where(search["status"] == OK, jnp.exp(search["root"]), jnp.nan)
    return jnp.stack([eir, search["crossings"]]), search["status"]


def _checked_prevalences(prevalence: npt.ArrayLike) -> Float[np.ndarray, " points"]:
    values = np.ravel(as_numbers(prevalence, "prevalence"))
    wrong = values[(values < 0) | (values > 1)]
    if wrong.size:
        meant = f" For {wrong[0]:g}%, give {wrong[0] / 100:g}." if 1 < wrong[0] <= 100 else ""
        raise InputError(f"A prevalence is {wrong[0]:g}, but it has to be from 0 to 1.{meant}")
    return values


def _survey_points(model: Model, points: PointTable | None, count: int) -> Points:
    """Make a point for each of `count` prevalences."""
    table = pd.DataFrame(points if points is not None else {}).reset_index(drop=True)
    if not count or (table.size and len(table) != count) or "eir" in table:
        raise InputError(
            "Give one or more prevalences, and as points a row for each with no eir column."
        )
    # A column is needed to carry the number of points, and the search overwrites this one.
    return Points.of(model, None, {**table, "eir": np.ones(count)})


def _soonest_values(model: Model, where: Points) -> dict[str, float]:
    """Pick the values with which a measure acts soonest: its earliest date and highest coverage."""
    soonest = {}
    for path, column in zip(where.paths, where.columns, strict=True):
        parameter = resolve(model, path).parameter
        soonest[parameter.name] = np.min(column) if parameter.is_date else np.max(column)
    return soonest


def _coordinates(model: Model, where: Points, prevalence: npt.ArrayLike) -> dict[str, object]:
    coordinates = {path: column for path, column in where.coordinates().items() if path != "eir"}
    # What the answer rests on most is shown beside it, also where it is a default.
    for path in ("treated", "survey.age_from", "survey.age_to"):
        if path in declarations(type(model)):
            coordinates.setdefault(path, ("point", np.full(where.count, model.get(path))))
    if isinstance(prevalence, pd.Series) and not pd.api.types.is_numeric_dtype(prevalence.index):
        coordinates = {"district": ("point", prevalence.index.to_numpy(object)), **coordinates}
    return coordinates


def eir_from_prevalence(
    model: Model, prevalence: npt.ArrayLike, *, points: PointTable | None = None, pcr: bool = False
) -> Any:
    """Find the EIR whose equilibrium has each `prevalence`, between the model's survey ages.

    Where a season or a measure acts before ``survey.time``, as in `imperial`, it is the EIR at the
    start of a run that has that prevalence then.

    Args:
        model: The model, which gives ``treated``, ``survey.age_from`` and ``survey.age_to``.
        prevalence: One or more proportions, by microscopy. A Series lends its index as names.
        points: A table with a row for each prevalence, of parameters that differ among them.
        pcr: The prevalence is by PCR.

    Returns:
        ``eir`` and ``status``: ``found``; ``too_low`` or ``unreachable`` where no EIR from 1e-6 to
        2,000 gives it; or ``missing``. Under `jit`, `vmap` or `grad`, a dictionary of arrays with
        ``eir`` and ``found``.

    Example:
        >>> import jaxmal as jm
        >>> result = jm.eir_from_prevalence(jm.load("griffin"), [0.1, 0.4])
        >>> result["eir"].values.round(1).tolist()
        [0.8, 8.3]
    """
    model = prepare(model, may_be_traced=True)
    closed_form(model)
    plain = kernel_model(model)
    if is_traced((model, prevalence)):
        if points is not None:
            raise InputError("Under jit, vmap or grad, leave out points.")
        by_runs = _needs_runs(plain)
        invert = _differentiable if by_runs else _differentiable_at_once
        eir, is_found = jnp.vectorize(lambda p: invert(plain, p, pcr, by_runs))(prevalence)
        return {"eir": eir, "found": is_found}
    values = _checked_prevalences(prevalence)
    where = _survey_points(model, points, values.size)
    by_runs = _needs_runs(replaced(plain, **_soonest_values(model, where)))
    search = Partial(_flat_inverse, (pcr, by_runs))
    quick = pruned(in_float64(model), where.paths)
    read, status = at_points(quick, where, search, values, by_runs)
    failed = int(np.isin(status, (FAILED, INVALID)).sum())
    warn_of_failures(failed, values.size)
    if several := int((read[:, 1] > 1).sum()):
        message = f"{several} of the prevalences are reached at more than one EIR, and the lowest is given."
        warn(message, stacklevel=2)
    coordinates = _coordinates(model, where, prevalence)
    variables = {
        "prevalence": where.variable(values, units="proportion"),
        "eir": where.variable(read[:, 0], units="bites an adult a year"),
        "status": where.variable(status_names(status, STATUS_NAMES)),
    }
    return xr.Dataset(
        variables,
        coordinates,
        provenance(model, "eir", failed=failed, test="PCR" if pcr else "microscopy"),
    )
