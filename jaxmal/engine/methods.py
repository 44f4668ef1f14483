"""The Diffrax solvers that take one step of the mesh."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float, PyTree

Field = Callable[[Any, PyTree], PyTree]

# Carpenter and Kennedy's five-stage, fourth-order scheme, a row a stage: A, B, c.
_STAGES = np.array(
    [
        [0.0, 1432997174477 / 9575080441755, 0.0],
        [
            -567301805773 / 1357537059087,
            5161836677717 / 13612068292357,
            1432997174477 / 9575080441755,
        ],
        [
            -2404267990393 / 2016746695238,
            1720146321549 / 2090206949498,
            2526269341429 / 6820363962896,
        ],
        [
            -3550918686646 / 2091501179385,
            3134564353537 / 4481467310338,
            2006345519317 / 3224310063776,
        ],
        [
            -1275806237668 / 842570457699,
            2277821191437 / 14882151754819,
            2802321613138 / 2924317926251,
        ],
    ]
)


class LowStorageRK4(diffrax.AbstractSolver):
    """A fourth-order Runge-Kutta method in two registers.

    Its stages are alike, so they loop and the model is compiled once, not once a stage. It is
    stable up to 4.6 for rate times step, where the classic method stops at 2.8.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        length = terms.contr(t0, t1)

        def stage(registers: Any, row: Any) -> tuple[Any, None]:
            y, slope = registers
            fresh = terms.vf(t0 + row[2] * (t1 - t0), y, args)
            slope = jax.tree.map(lambda s, f: row[0].astype(s.dtype) * s + f, slope, fresh)
            y = jax.tree.map(lambda v, s: v + (row[1] * length).astype(s.dtype) * s, y, slope)
            return (y, slope), None

        (y1, _), _ = jax.lax.scan(stage, (y0, jax.tree.map(jnp.zeros_like, y0)), _STAGES)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def fixed_step(field: Field, begin: Array, finish: Array, y: PyTree) -> PyTree:
    term = diffrax.ODETerm(lambda t, y, _: field(t, y))
    return LowStorageRK4().step(term, begin, finish, y, None, None, False)[0]


@dataclasses.dataclass(frozen=True)
class Method:
    """A way to solve: `kind` as in ``solver.method``, with `refinement` times the usual steps."""

    kind: str
    refinement: int = 1
    precision: str = "float64"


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


def _implicit_solver(y: PyTree, tolerance: float) -> diffrax.AbstractSolver:
    # The iteration is on slopes, which may be zero, so it is judged by the size of the state.
    size = jnp.max(jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(y)]))
    noise: Any = 0.01 * tolerance * jax.lax.stop_gradient(size)
    return diffrax.Kvaerno4(root_finder=_Chord(rtol=tolerance, atol=noise))


def adaptive_step(
    field: Field,
    begin: Float[Array, ""],
    finish: Float[Array, ""],
    y: PyTree,
    *,
    stiff: bool,
    tolerance: float,
    reversible: bool,
) -> tuple[PyTree, Bool[Array, ""]]:
    """Cross one step of the mesh in as many steps as Diffrax's error control asks for."""
    length = finish - begin

    # Time runs from 0 to 1, so that a step of no length still has a derivative.
    def scaled(s: Any, y: PyTree, _: None) -> PyTree:
        return jax.tree.map(lambda change: length * change, field(begin + s * length, y))

    # Local errors add up over a run, so each is held far below the tolerance on the result.
    local = max(1e-4 * tolerance, 1e-13)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(scaled),
        _implicit_solver(y, local) if stiff else diffrax.Tsit5(),
        0.0,
        1.0,
        0.25,
        y,
        stepsize_controller=diffrax.PIDController(rtol=local, atol=1e-2 * local),
        adjoint=diffrax.DirectAdjoint() if reversible else diffrax.ForwardMode(),
        max_steps=4096,
        throw=False,
    )
    return jax.tree.map(lambda ys: ys[0], solution.ys), diffrax.is_successful(solution.result)
