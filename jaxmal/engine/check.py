"""A solve together with the check of its own error."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxmal.core.derived import state_size
from jaxmal.core.editing import is_valid
from jaxmal.core.flows import Arrays
from jaxmal.core.model import Model
from jaxmal.engine.backends.batch_last import each, one_point
from jaxmal.engine.derivatives import spoiled
from jaxmal.engine.integrate import March, Progress, shapes
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Readout
from jaxmal.errors import SolveError

OK, FAILED, INVALID = 0, 1, 2
STATUS_NAMES = ("ok", "failed", "invalid")

#: Halving the step cuts a fourth-order error 16-fold, so the finer solve is off by a 15th of
#: the difference. An 8th leaves room for steps that are not yet that small.
_DIFFERENCE_PER_ERROR = 8.0
_ABSOLUTE_TOLERANCE = 1e-12
#: A compartment may dip below zero by this share of the largest one.
_NEGATIVE_SHARE = 1e-8

#: The stiff method factors a dense Jacobian, so a larger model gets more steps instead.
_LARGEST_STIFF_FALLBACK = 300

T = TypeVar("T")


def ladder(model: Model, refinement: int = 1) -> Iterator[Method]:
    """The methods to try in turn, until one passes its check."""
    if model.solver_method == "fixed":
        # More steps would only add rounding error in float32, so retries are in float64.
        yield Method("fixed", refinement, model.solver_precision)
        yield from (Method("fixed", refinement * factor) for factor in (4, 16))
    if model.solver_method == "adaptive":
        yield Method("adaptive", refinement)
    if model.solver_method == "stiff" or state_size(model) <= _LARGEST_STIFF_FALLBACK:
        yield Method("stiff", refinement)
    else:
        yield Method("fixed", 64 * refinement)


def climb(model: Model, attempt: Callable[[Method], tuple[T, Any]], refinement: int = 1) -> T:
    """The result of the first method whose status is OK."""
    for method in ladder(model, refinement):
        result, status = attempt(method)
        if status == OK:
            return result
        if status == INVALID:
            raise SolveError("The model's values break its ranges or constraints.")
    raise SolveError(
        f"No method reached solver.tolerance = {model.solver_tolerance:g} with finite, "
        "non-negative compartments. Look for an extreme rate, a division by an empty stratum, "
        "or a jump in time that is not declared as a schedule."
    )


class Checked:
    """The marches of one method: the one that answers, then any that checks it."""

    def __init__(self, model: Model, readout: Readout, method: Method) -> None:
        sample = one_point(model)
        times, counters = readout.saved_times(sample), readout.counters(sample)
        # Adaptive steps control their own error, but not that of a lag's history.
        compares = method.kind == "fixed" or bool(shapes(sample)[2])
        splits = (2 * method.refinement, method.refinement) if compares else (1,)
        self.marches = [March(model, times, counters, method, each) for each in splits]
        self.model, self.readout = model, readout

    def read(self, progress: Progress, which: int = 0) -> Arrays:
        def at_point(model: Model, progress: Progress) -> Arrays:
            return self.readout.read(self.marches[which].run(model, progress))

        return each(at_point, self.model, progress, spread=True)

    def status(self, values: Arrays, progresses: list[Progress]) -> Int[Array, ""]:
        """OK, FAILED or INVALID, for the `values` that were read from the first progress."""
        checks = [self.read(progress, 1) for progress in progresses[1:]]
        return each(self._status, self.model, values, checks, progresses, spread=True)

    def _status(
        self, model: Model, values: Arrays, checks: list[Arrays], progresses: list[Progress]
    ) -> Int[Array, ""]:
        good: list[Bool[Array, ""]] = [progress.succeeded for progress in progresses]
        people = jnp.stack([progresses[0].saved[0][name] for name in model.compartments])
        good.append(jnp.all(people >= -_NEGATIVE_SHARE * people.max()))
        for name, value in values.items():
            good.append(jnp.isfinite(value).all())
            allowed = model.solver_tolerance * self.readout.scale(value) + _ABSOLUTE_TOLERANCE
            good += [
                jnp.all(abs(value - check[name]) <= _DIFFERENCE_PER_ERROR * allowed)
                for check in checks
            ]
        status = jnp.where(jnp.stack(good).all(), OK, FAILED)
        return jnp.where(is_valid(model), status, INVALID).astype(jnp.int8)

    def answer(self) -> tuple[Arrays, Progress]:
        """The differentiable solve, unchecked."""
        progress = self.marches[0].whole()
        return self.read(progress), progress

    def judge(self, values: Arrays, progress: Progress) -> Int[Array, ""]:
        """Run the check on what `answer` gave."""
        others = [march.part(march.begin(), -jnp.inf, jnp.inf) for march in self.marches[1:]]
        return self.status(values, [progress, *others])


def solve_checked(model: Model, readout: Readout, method: Method) -> tuple[Arrays, Int[Array, ""]]:
    """Values and status, for one model or for lanes. No reverse derivatives."""
    checked = Checked(model, readout, method)
    progresses = [march.part(march.begin(), -jnp.inf, jnp.inf) for march in checked.marches]
    values = checked.read(progresses[0])
    return values, checked.status(values, progresses)


def masked(keep: Bool[Array, ""], tree: Any, fill: float) -> Any:
    return jax.tree.map(lambda leaf: jnp.where(keep, leaf, fill), tree)


@eqx.filter_custom_jvp
def solve_or_nan(model: Model, *, readout: Readout, method: Method) -> Arrays:
    """One model's values, differentiable; NaN where the check fails."""
    values, status = solve_checked(model, readout, method)
    return masked(status == OK, values, jnp.nan)


@solve_or_nan.def_jvp
def _solve_or_nan_jvp(
    primals: tuple[Model], tangents: tuple[Model], *, readout: Readout, method: Method
) -> tuple[Arrays, Arrays]:
    (model,), (tangent,) = primals, tangents
    moving = jax.tree.map(lambda _, each: each is not None, model, tangent)
    varied, held = eqx.partition(model, moving)
    values, linear, progress = jax.linearize(
        lambda varied: Checked(eqx.combine(varied, held), readout, method).answer(),
        varied,
        has_aux=True,
    )
    fixed = jax.lax.stop_gradient((model, values, progress))
    good = Checked(fixed[0], readout, method).judge(*fixed[1:]) == OK
    # Masking on the way in is what stops a failed point's NaN in reverse mode.
    change = linear(masked(good, tangent, 0.0))
    change = {
        name: part + spoiled(jax.tree.leaves(tangent), ~good, part)
        for name, part in masked(good, change, 0.0).items()
    }
    return masked(good, values, jnp.nan), change
