"""A bracketing Optimistix root finder that works on many equations side by side."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, Bool, Float, Int

from jaxmal.engine.check import FAILED, INVALID, OK

Points = Float[Array, "*points"]
LEAST_PROBES = 9


class Search(eqx.Module):
    """Positions run from 0 to 1. The root lies between `new` and `far`; `old` is the one dropped."""

    step: Int[Array, ""]
    probed: Float[Array, "probes ..."]
    new: tuple[Points, Points]
    far: tuple[Points, Points]
    old: tuple[Points, Points]
    failed: Bool[Array, "*points"]
    invalid: Bool[Array, "*points"]

    @property
    def crosses(self) -> Bool[Array, "gaps ..."]:
        left, right = self.probed[:-1], self.probed[1:]
        return ((left > 0) & (right <= 0)) | ((left <= 0) & (right > 0))


def _choose(condition: Array, this: Any, that: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, that)


def _first_bracket(state: Search) -> Search:
    gap = jnp.argmax(state.crosses, axis=0)
    left, right = (
        (at / (len(state.probed) - 1.0), jnp.take_along_axis(state.probed, at[None], 0)[0])
        for at in (gap, gap + 1)
    )
    return eqx.tree_at(lambda s: (s.new, s.far, s.old), state, (left, right, left))


class FirstCrossing(optx.AbstractRootFinder):
    """Probe evenly from 0 to 1, then close the first bracket by Chandrupatla's method.

    The function returns a status beside its values. One loop does both jobs, so that the
    function is compiled once.
    """

    rtol: float
    atol: float
    norm: Callable[..., Any]
    probes: int = eqx.field(static=True, default=LEAST_PROBES)

    def init(
        self, fn: Any, y: Points, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> Search:  # type: ignore[override]
        pair, no = (jnp.zeros_like(y), jnp.zeros_like(y)), jnp.zeros(y.shape, bool)
        return Search(
            jnp.array(0), jnp.full((self.probes, *y.shape), jnp.nan), pair, pair, pair, no, no
        )

    def is_settled(self, state: Search) -> Bool[Array, "*points"]:
        closed = (jnp.abs(state.new[0] - state.far[0]) <= 2 * self.atol) | (state.new[1] == 0)
        return closed | state.failed | ~state.crosses.any(0)

    def _next(self, state: Search) -> Points:
        (a, fa), (b, fb), (c, fc) = state.new, state.far, state.old
        xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
        parabola = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (
            fc - fb
        )
        share = jnp.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), parabola, 0.5)
        share = jnp.where(state.step == self.probes, fa / (fa - fb), share)
        least = self.atol / jnp.abs(b - a)
        return jnp.where(self.is_settled(state), a, a + jnp.clip(share, least, 1 - least) * (b - a))

    def step(self, fn: Any, y: Points, args: Any, options: Any, state: Search, tags: Any) -> Any:
        probing = state.step < self.probes
        x = jnp.where(probing, state.step / (self.probes - 1.0), self._next(state))
        value, status = fn(x, args)
        active = probing | ~self.is_settled(state)
        failed = state.failed | active & jnp.where(probing, status == FAILED, status != OK)
        invalid = state.invalid | active & (status == INVALID)
        value = jnp.where(status == OK, value, jnp.nan)

        row = (jnp.arange(self.probes) == state.step).reshape(-1, *(1,) * y.ndim)
        probed = jnp.where(row, value[None], state.probed)
        same_side = (value > 0) == (state.new[1] > 0)
        far, old = _choose(same_side, (state.far, state.new), (state.new, state.far))
        ends = _choose(active, ((x, value), far, old), (state.new, state.far, state.old))
        state = Search(state.step + 1, probed, *ends, failed, invalid)  # type: ignore[call-arg]
        state = _choose(probing, _first_bracket(state), state)
        return state.new[0], state, status

    def terminate(
        self, fn: Any, y: Points, args: Any, options: Any, state: Search, tags: Any
    ) -> Any:
        return (state.step >= self.probes) & self.is_settled(state).all(), optx.RESULTS.successful

    def postprocess(
        self,
        fn: Any,
        y: Points,
        aux: Any,
        args: Any,
        options: Any,
        state: Search,
        tags: Any,
        result: Any,
    ) -> Any:
        return y, aux, {}
