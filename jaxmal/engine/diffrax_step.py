"""One step of the mesh, crossed by a Diffrax solver."""

import dataclasses
from collections.abc import Callable
from typing import Any, get_origin

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

_NAMES = {"adaptive": "Tsit5", "stiff": "Kvaerno4"}
#: Within one step of the mesh, a number is followed down to this share of what it was.
_DEPTH = 1e-10


class _Chord(diffrax.VeryChord):
    """Diffrax's root finder, which also stops once a correction is far below the tolerance.

    Near a steady state corrections are rounding noise, and need not shrink. The original takes
    that for divergence, and rejects every step.
    """

    def terminate(self, *args: Any, **kwargs: Any) -> Any:
        state = kwargs["state"] if "state" in kwargs else args[4]
        done, result = super().terminate(*args, **kwargs)
        settled = (state.step >= 1) & (state.diffsize < self.kappa)
        return done | settled, optx.RESULTS.where(settled, optx.RESULTS.successful, result)


def _solver(choice: str | diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    # Diffrax has no forward mode for this pair, and the inner solver has its own error estimate.
    if type(choice) is diffrax.HalfSolver and isinstance(choice.solver, diffrax.AbstractRungeKutta):
        return choice.solver
    return getattr(diffrax, _NAMES.get(choice, choice))() if isinstance(choice, str) else choice


def is_adaptive(choice: str | diffrax.AbstractSolver) -> bool:
    return isinstance(_solver(choice), diffrax.AbstractAdaptiveSolver)


def _idle_if_singular(
    field: Callable[..., Array], opening: Float[Array, " numbers"]
) -> tuple[Callable[..., Array], Bool[Array, ""]]:
    """Give `field` if its Jacobian is finite at the opening, or else a field of zeros; and which.

    The derivative of an implicit step is a linear solve, which raises an error for the whole batch
    on an infinity, as from a power of an empty compartment.
    """
    slopes = jax.jvp(lambda u: field(0.0, u, None), (opening,), (jnp.ones_like(opening),))
    is_regular = jnp.isfinite(jnp.stack(slopes)).all()

    def guarded(s: ArrayLike, u: Array, _: None) -> Array:
        u = jnp.where(is_regular, u, jax.lax.stop_gradient(u))
        return jnp.where(is_regular, field(s, u, None), 0)

    return guarded, is_regular


def step(
    choice: str | diffrax.AbstractSolver,
    field: Callable[[Array, PyTree], PyTree],
    begin: Float[Array, ""],
    end: Float[Array, ""],
    y: PyTree,
    tolerance: Any,
    derivatives: str,
) -> tuple[PyTree, Bool[Array, ""]]:
    """`y` at `end`, in as many steps as the local `tolerance` asks for, and whether it got there."""
    solver = _solver(choice)
    flat, unravel = ravel_pytree(y)
    # Each number is in units of its own size, so an infection of 1e-30 keeps all its digits.
    sizes = jax.lax.stop_gradient(jnp.abs(flat))
    sizes = jnp.where(sizes > 0, jnp.maximum(sizes, 1e-150), jnp.maximum(sizes.max(), 1e-6))

    # Time runs from 0 to 1, so that a step of no length still has a derivative.
    def scaled(s: ArrayLike, u: Array, _: None) -> Array:
        slopes = field(begin + s * (end - begin), unravel(u * sizes))
        return (end - begin) * ravel_pytree(slopes)[0] / sizes

    slopes: Callable[..., Array] = scaled
    is_regular = jnp.asarray(True)
    if derivatives and isinstance(solver, diffrax.AbstractImplicitSolver):
        slopes, is_regular = _idle_if_singular(scaled, flat / sizes)
    term: Any = diffrax.ODETerm(slopes)
    if get_origin(solver.term_structure) is diffrax.MultiTerm:
        term = diffrax.MultiTerm(diffrax.ODETerm(lambda s, u, _: jnp.zeros_like(u)), term)
    if (
        type(solver).__module__.startswith("diffrax")
        and "root_finder" in vars(solver)
        and solver == type(solver)()
    ):
        # The iteration is on slopes, which may be zero, so it is judged by the size of the state.
        solver = dataclasses.replace(solver, root_finder=_Chord(tolerance, 0.01 * tolerance))  # type: ignore[call-arg]
    control: Any = diffrax.ConstantStepSize()
    if is_adaptive(solver):
        control = diffrax.PIDController(tolerance, _DEPTH * tolerance, norm=optx.max_norm)
    solution = diffrax.diffeqsolve(
        term,
        solver,
        0.0,
        1.0,
        0.25 if is_adaptive(solver) else 1.0,
        flat / sizes,
        stepsize_controller=control,
        adjoint=diffrax.DirectAdjoint() if derivatives == "reverse" else diffrax.ForwardMode(),
        max_steps=4095,
        throw=False,
    )
    return unravel(solution.ys[0] * sizes), is_regular & diffrax.is_successful(solution.result)
