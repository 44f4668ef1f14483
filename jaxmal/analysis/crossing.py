"""Where an outcome crosses a level, as a pure function with implicit derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, Float

from jaxmal.analysis.root_finder import LEAST_PROBES, FirstCrossing
from jaxmal.batches.retries import Layout, unpack
from jaxmal.batches.sharing import Reach, onset, with_lanes
from jaxmal.core.model import Model
from jaxmal.engine.backends.batch_last import as_lane, bare, each
from jaxmal.engine.backends.cpu import Kernel, unfused
from jaxmal.engine.check import FAILED, INVALID, OK, Checked, ladder
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Outcomes

FOUND, ALREADY_MET, UNREACHABLE = OK, 3, 4
STATUS_NAMES = ("found", "failed", "invalid", "already_met", "unreachable")
#: Halved steps and extrapolation put a threshold within about 1e-6 of the exact one.
REFINEMENT = 2


@dataclasses.dataclass(frozen=True)
class Question:
    """Which parameter takes which outcome to its level. `sign` is -1 if above it is the goal."""

    path: str
    outcome: str
    sign: int
    reach: Reach
    probes: int = LEAST_PROBES


def find_crossing(
    models: Model,
    question: Question,
    limits: Float[Array, "3 ..."],
    method: Method,
    fuse: Callable[..., Any] = unfused,
) -> dict[str, Array]:
    """The first crossing for one model or for lanes. `limits` holds level, lower and upper."""
    level, lower, upper = limits

    def at(models: Model, x: Array) -> Model:
        return each(lambda model, x: model.set({question.path: x}), models, as_lane(x))

    def checked(models: Model, x: Array) -> Checked:
        return Checked(at(models, x), Outcomes((question.outcome,)), method)

    def history(models: Model, lower: Array) -> Any:
        until = onset(at(models, lower), question.reach)
        marches = checked(models, lower).marches
        return until, [march.part(march.begin(), -jnp.inf, until) for march in marches]

    def outcome(models: Model, x: Array, shared: Any) -> tuple[Array, Array]:
        solve = checked(models, x)
        since, earlier = shared or (-jnp.inf, [march.begin() for march in solve.marches])
        progresses = [
            m.part(p, since, jnp.inf) for m, p in zip(solve.marches, earlier, strict=True)
        ]
        reads = [solve.read(progress, which) for which, progress in enumerate(progresses)]
        fine, coarse = (bare(read)["values"][0] for read in (reads[0], reads[-1]))
        # Richardson's extrapolation is free here, since the check has solved twice.
        return fine + (fine - coarse) / 15, bare(solve.status(reads[0], progresses))

    shares = not (question.reach.from_start or question.reach.moves_switches)
    shared = fuse(history)(models, lower) if shares else None

    def excess(share: Any, _: Any) -> Any:
        x = jnp.clip(lower + share * (upper - lower), lower, upper)
        value, status = fuse(outcome)(models, x, shared)
        return question.sign * (value - level), status

    solver = FirstCrossing(rtol=0.0, atol=1e-9, norm=optx.max_norm, probes=question.probes)
    search = optx.root_find(
        excess,
        solver,
        jnp.zeros_like(level),
        has_aux=True,
        max_steps=question.probes + 70,
        throw=False,
    ).state
    found, met_at_first = search.crosses.any(0), search.probed[0] <= 0
    usable = jnp.isfinite(level) & (lower < upper)
    status = jnp.select(
        [~usable, search.failed | ~solver.is_settled(search), found, search.invalid, met_at_first],
        [INVALID, FAILED, FOUND, INVALID, ALREADY_MET],
        UNREACHABLE,
    )
    root = lower + search.new[0] * (upper - lower)
    below = jnp.take_along_axis(search.probed, jnp.argmax(search.crosses, 0)[None], 0)[0] <= 0
    return {
        "threshold": jnp.select([status == FOUND, status == ALREADY_MET], [root, lower], jnp.nan),
        "status": status,
        "crossings": search.crosses.sum(0),
        "met_below": below,
        "probes": level + question.sign * search.probed,
    }


@functools.lru_cache(maxsize=32)
def threshold_kernel(
    paths: tuple[str, ...], question: Question, layout: Layout, method: Method
) -> Kernel:
    """Columns are `paths`, then level, lower and upper."""

    def thresholds(fuse: Any, numbers: Array, values: Float[Array, "columns points"]) -> Any:
        models = with_lanes(unpack(layout, numbers), paths, values)
        found = find_crossing(models, question, values[-3:], method, fuse)
        rows = [found[name].astype(float) for name in ("threshold", "crossings", "met_below")]
        return jnp.concatenate([jnp.stack(rows), found["probes"]]), found["status"]

    return Kernel(lambda fuse: functools.partial(thresholds, fuse))


@eqx.filter_custom_jvp
def _crossing(inputs: tuple[Model, Array], *, question: Question) -> dict[str, Array]:
    model, limits = inputs
    found = find_crossing(model, question, limits, next(ladder(model, REFINEMENT)))
    # As floats, whose tangents are plain zeros.
    return {name: value.astype(float) for name, value in found.items()}


@_crossing.def_jvp
def _crossing_jvp(primals: Any, tangents: Any, *, question: Question) -> Any:
    """The implicit function theorem: dx = -(d outcome - d level) / (d outcome / dx)."""
    ((model, limits),), ((model_change, limits_change),) = primals, tangents
    result = _crossing((model, limits), question=question)
    found = result["status"] == FOUND
    varied, held = eqx.partition(
        model, jax.tree.map(lambda _, t: t is not None, model, model_change)
    )

    def outcome(varied: Model, x: Array) -> Array:
        at_root = eqx.combine(varied, held).set({question.path: x})
        method = next(ladder(model, REFINEMENT))
        return Checked(at_root, Outcomes((question.outcome,)), method).answer()[0]["values"][0]

    x = jnp.where(found, result["threshold"], limits[1])
    by_model, by_x = jax.grad(outcome, argnums=(0, 1))(varied, x)
    by_x = jnp.where(found, by_x, 1.0)
    # Slopes are masked before they meet the tangents, so that no NaN reaches another point.
    pairs = zip(jax.tree.leaves(by_model), jax.tree.leaves(model_change), strict=True)
    change = sum((jnp.sum(jnp.where(found, -s / by_x, 0.0) * t) for s, t in pairs), jnp.zeros(()))
    if limits_change is not None:
        change += jnp.where(found, 1 / by_x, 0.0) * limits_change[0]
    return result, {**jax.tree.map(jnp.zeros_like, result), "threshold": change}


@functools.partial(jax.jit, static_argnames="question")
def crossing(model: Model, question: Question, limits: Float[Array, "3"]) -> dict[str, Array]:
    """One model's threshold, and a flag for each status. Only a found one has a derivative."""
    result = _crossing((model, limits), question=question)
    flags = {name: result["status"] == code for code, name in enumerate(STATUS_NAMES)}
    return {"threshold": result["threshold"], "crossings": result["crossings"].astype(int), **flags}
