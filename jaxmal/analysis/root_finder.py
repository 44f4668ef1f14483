"""The first crossing of zero by a function that can fail: even probes, then Chandrupatla's method."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmal.engine.check import FAILED, INVALID, OK
from jaxmal.engine.mesh import pick

Tree = TypeVar("Tree")
LEAST_PROBES = 9
_MOST_ITERATIONS = 70


class Evaluation(NamedTuple):
    """A position, and the function's value there."""

    position: Float[Array, ""]
    value: Float[Array, ""]


class Search(NamedTuple):
    """The state of a search, whose positions run from 0 to 1.

    Attributes:
        probed: The function's value at each evenly spaced probe.
        new, far: The ends of the bracket about the root. `new` was evaluated last.
        old: The end that was dropped last, which is the third point of the parabola.
        failed, invalid: Whether any evaluation failed, and whether any broke a constraint.
    """

    probed: Float[Array, " probes"]
    new: Evaluation
    far: Evaluation
    old: Evaluation
    failed: Bool[Array, ""]
    invalid: Bool[Array, ""]

    @property
    def crosses(self) -> Bool[Array, " gaps"]:
        left, right = self.probed[:-1], self.probed[1:]
        return ((left > 0) & (right <= 0)) | ((left <= 0) & (right > 0))

    @property
    def first_gap(self) -> Int[Array, ""]:
        gaps = len(self.probed) - 1
        return jnp.where(self.crosses, jnp.arange(gaps), gaps - 1).min()

    def is_settled(self, tolerance: float) -> Bool[Array, ""]:
        width = jnp.abs(self.new.position - self.far.position)
        closed = (width <= 2 * tolerance) | (self.new.value == 0)
        return closed | self.failed | ~self.crosses.any()


def _choose(condition: Array, this: Tree, that: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, that)


def _next(search: Search, is_first: Array, tolerance: float) -> Float[Array, ""]:
    """Choose the next position: by secant at first, then by inverse quadratic or else bisection."""
    (a, fa) = search.new
    (b, fb) = search.far
    (c, fc) = search.old
    xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
    parabola = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    share = jnp.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), parabola, 0.5)
    share = jnp.where(is_first, fa / (fa - fb), share)
    least = tolerance / jnp.abs(b - a)
    return a + jnp.clip(share, least, 1 - least) * (b - a)


def first_crossing(
    function: Callable[[Array], tuple[Array, Array]], tolerance: float, probes: int = LEAST_PROBES
) -> Search:
    """Find the first zero from 0 to 1 of `function`, which gives a value and a status.

    One loop both probes and closes in, so that `function` is compiled once.
    """

    def goes_on(carry: tuple[Array, Search]) -> Bool[Array, ""]:
        iteration, search = carry
        is_probe = iteration < probes
        is_closing_in = ~search.is_settled(tolerance) & (iteration < probes + _MOST_ITERATIONS)
        return is_probe | is_closing_in

    def step(carry: tuple[Array, Search]) -> tuple[Array, Search]:
        iteration, search = carry
        is_probe = iteration < probes
        x = jnp.where(
            is_probe, iteration / (probes - 1.0), _next(search, iteration == probes, tolerance)
        )
        value, status = function(x)
        value = jnp.where(status == OK, value, jnp.nan)
        same_side = (value > 0) == (search.new.value > 0)
        probed = jnp.where(jnp.arange(probes) == iteration, value, search.probed)
        far, old = _choose(same_side, (search.far, search.new), (search.new, search.far))
        search = Search(
            probed=probed,
            new=Evaluation(x, value),
            far=far,
            old=old,
            failed=search.failed | jnp.where(is_probe, status == FAILED, status != OK),
            invalid=search.invalid | (status == INVALID),
        )
        gap = search.first_gap
        left, right = (
            Evaluation(at / (probes - 1.0), pick(search.probed, at)) for at in (gap, gap + 1)
        )
        bracketed = search._replace(new=left, far=right, old=left)
        return iteration + 1, _choose(is_probe, bracketed, search)

    end = Evaluation(jnp.zeros(()), jnp.zeros(()))
    no = jnp.asarray(False)
    search = Search(jnp.full(probes, jnp.nan, float), end, end, end, no, no)
    return jax.lax.while_loop(goes_on, step, (jnp.zeros((), int), search))[1]
