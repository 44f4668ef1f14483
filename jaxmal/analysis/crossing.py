"""Where an outcome crosses a level, as a pure function with implicit derivatives."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmal.analysis.root_finder import LEAST_PROBES, first_crossing
from jaxmal.batches.sharing import intervals_before
from jaxmal.core.model import Model
from jaxmal.engine.check import FAILED, INVALID, OK, WHOLE, Resume, solve_checked
from jaxmal.engine.masking import nan_unless
from jaxmal.engine.mesh import pick
from jaxmal.engine.methods import Method
from jaxmal.engine.reading import read_or_nan
from jaxmal.engine.readouts import Outcomes
from jaxmal.engine.refining import Task, refined
from jaxmal.tracing.reach import Reach

FOUND, ALREADY_MET, UNREACHABLE = OK, 3, 4
STATUS_NAMES = ("found", "failed", "invalid", "already_met", "unreachable")
#: Halved steps and extrapolation put a threshold within about 1e-6 of the exact one.
REFINEMENT = 2
#: As a share of the interval that is searched.
_PRECISION = 1e-9
#: About how many solves a root takes after its probes.
_ITERATIONS = 6
_FIELDS = "threshold", "status", "crossings", "jumps"


@dataclasses.dataclass(frozen=True)
class Question:
    """Which parameter takes which outcome to its level. `sign` is -1 if above it is the goal."""

    path: str
    outcome: str
    sign: int
    reach: Reach
    probes: int = LEAST_PROBES
    #: How many intervals of the mesh are over before the parameter acts, if that is known already.
    shared: int | None = None

    @property
    def solves(self) -> int:
        """About how many a search takes."""
        return self.probes + _ITERATIONS

    @property
    def has_history(self) -> bool:
        return not (self.reach.from_start or self.reach.moves_switches)


def find_crossing(
    question: Question, method: Method, model: Model, limits: Float[Array, "3"]
) -> dict[str, Array]:
    """Find the first crossing. `limits` holds the level, and the lower and upper end of the search."""
    level, lower, upper = limits
    readout = Outcomes((question.outcome,))
    resume = WHOLE
    if question.has_history and question.shared != 0:
        shared = question.shared or intervals_before([question.reach], readout, method, model)[0]
        lowest = model.set({question.path: lower})
        history = solve_checked(lowest, readout, method, Resume(last=shared))
        resume = Resume(first=shared, earlier=history.progress)

    def excess(share: Array) -> tuple[Array, Array]:
        """Solve at this share of the interval, for how far the goal is missed, and a status."""
        x = jnp.clip(lower + share * (upper - lower), lower, upper)
        solution = solve_checked(model.set({question.path: x}), readout, method, resume)
        value = solution.values["values"][0]
        coarse = solution.coarse["values"][0]
        if method.solver == "fixed":
            # Richardson's extrapolation is free here, since the check has solved twice.
            value += (value - coarse) / 15
        return question.sign * (value - level), solution.status

    search = first_crossing(excess, _PRECISION, question.probes)
    usable = jnp.isfinite(level) & (lower < upper)
    has_crossing = search.crosses.any()
    status = jnp.where(
        search.invalid, INVALID, jnp.where(search.probed[0] <= 0, ALREADY_MET, UNREACHABLE)
    )
    status = jnp.where(
        search.failed | ~search.is_settled(_PRECISION),
        FAILED,
        jnp.where(has_crossing, FOUND, status),
    )
    status = jnp.where(usable, status, INVALID)
    root = jnp.where(status == FOUND, lower + search.new.position * (upper - lower), lower)
    gap = search.first_gap
    rise = abs(pick(search.probed, gap + 1) - pick(search.probed, gap))
    # A bracket that has closed on a smooth outcome has all but the level at its ends.
    jumps = abs(search.new.value) > method.tolerance * (abs(level) + rise)
    return {
        "threshold": jnp.where((status == FOUND) | (status == ALREADY_MET), root, jnp.nan),
        "status": status,
        "crossings": search.crosses.sum(),
        "met_below": pick(search.probed, gap) <= 0,
        "jumps": jumps & (status == FOUND),
        "probes": level + question.sign * search.probed,
    }


def flat_crossing(
    question: Question, method: Method, model: Model, limits: Array
) -> tuple[Array, Array]:
    """Pack the threshold, ``crossings``, ``met_below``, ``jumps`` and the probes into one vector."""
    result = find_crossing(question, method, model, limits)
    first = [
        result[name].astype(float) for name in ("threshold", "crossings", "met_below", "jumps")
    ]
    return jnp.concatenate([jnp.stack(first), result["probes"]]), result["status"]


@dataclasses.dataclass(frozen=True)
class _Search(Task):
    """`find_crossing` within a pure function. Its result has `_FIELDS`."""

    question: Question
    refinement: int = REFINEMENT

    @property
    def solves(self) -> int:
        return self.question.solves

    def size(self, model: Model) -> int:
        return len(_FIELDS)

    def attempt(self, method: Method, model: Model, *limits: Array) -> tuple[Array, Array]:
        result = find_crossing(self.question, method, model, *limits)
        # As floats, whose tangents are plain zeros.
        fields = jnp.stack([result[name].astype(float) for name in _FIELDS])
        return fields, result["status"] == FAILED


@eqx.filter_custom_jvp
def _crossing(inputs: tuple[Model, Array], *, question: Question) -> dict[str, Array]:
    return dict(zip(_FIELDS, refined(_Search(question), *inputs), strict=True))


@_crossing.def_jvp
def _crossing_jvp(
    primals: tuple[tuple[Model, Array]],
    tangents: tuple[tuple[Model, Array | None]],
    *,
    question: Question,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Apply the implicit function theorem: dx = -(d outcome - d level) / (d outcome / dx)."""
    ((model, limits),) = primals
    ((model_change, limits_change),) = tangents
    result = _crossing((model, limits), question=question)
    is_found = result["status"] == FOUND
    varied, held = eqx.partition(
        model, jax.tree.map(lambda _, t: t is not None, model, model_change)
    )

    def outcome(varied: Model, x: Array) -> Array:
        at_root = eqx.combine(varied, held).set({question.path: x})
        return read_or_nan(at_root, Outcomes((question.outcome,)), REFINEMENT)[0]["values"][0]

    x = jnp.where(is_found, result["threshold"], limits[1])
    by_model, by_x = jax.grad(outcome, argnums=(0, 1))(varied, x)
    by_x = jnp.where(is_found, jnp.where(result["jumps"], jnp.nan, by_x), 1.0)
    # Slopes are masked before they meet the tangents, so that no NaN reaches another point.
    pairs = zip(jax.tree.leaves(by_model), jax.tree.leaves(model_change), strict=True)
    change = sum(
        (jnp.sum(jnp.where(is_found, -s / by_x, 0.0) * t) for s, t in pairs), jnp.zeros(())
    )
    if limits_change is not None:
        change += jnp.where(is_found, 1 / by_x, 0.0) * limits_change[0]
        change += jnp.where(result["status"] == ALREADY_MET, limits_change[1], 0.0)
    return result, {**jax.tree.map(jnp.zeros_like, result), "threshold": change}


def crossing(model: Model, question: Question, limits: Float[Array, "3"]) -> dict[str, Array]:
    """Find one model's threshold, with a flag for each status. Where it is NaN, so are its derivatives.

    It is not within a `jit`, which would compile every retry that a bare `grad` may never need.
    """
    result = _crossing((model, limits), question=question)
    flags = {name: result["status"] == code for code, name in enumerate(STATUS_NAMES)}
    threshold = nan_unless(~jnp.isnan(result["threshold"]), result["threshold"], (model, limits))
    return {"threshold": threshold, "crossings": result["crossings"].astype(int), **flags}
