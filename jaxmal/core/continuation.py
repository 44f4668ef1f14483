"""The stable root of a vector field, by pseudo-transient continuation, with its derivatives.

Implicit Euler steps follow the flow, and grow until they are Newton's. Whatever the field
conserves, such as a population, makes its Jacobian singular. So each such total is found, and is
tied to its starting value by a term that is zero at the root.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Vector = Float[Array, " states"]
Matrix = Float[Array, "states states"]
Field = Callable[[Any, Vector], Vector]
_MOST_STEPS = 1000
#: As a share of all people. An infection that fell below rounding error could never return.
_FLOOR = 1e-13


class Root(NamedTuple):
    states: Vector
    is_found: Bool[Array, ""]
    #: Gives the part of a change in the states that alters a conserved total, in shares.
    conserved: Matrix


def probes(start: Vector, is_people: Bool[np.ndarray, " states"]) -> Float[Array, "2 states"]:
    """Make two states with no special property, at which to see what holds everywhere."""
    shares = np.random.default_rng(0).uniform(0.2, 0.8, (2, len(is_people)))
    mean_compartment = jnp.where(is_people, start, 0).sum() / max(is_people.sum(), 1)
    return jnp.where(is_people, mean_compartment, jnp.where(start == 0, 0.1, start)) * shares


def _conserved(
    field: Callable[[Vector], Vector], probe_states: Array
) -> tuple[Matrix, Float[Array, ""]]:
    """Find the projection on the totals that never change, and the fastest rate."""
    changes = jnp.hstack(
        [*jax.vmap(jax.jacfwd(field))(probe_states), field(probe_states[0])[:, None]]
    )
    vectors, singular_values, _ = jnp.linalg.svd(changes, full_matrices=False)
    is_conserved = singular_values <= 1e-13 * singular_values[0]
    projection = (vectors * is_conserved) @ vectors.T
    fastest = jnp.where(singular_values[0] > 0, singular_values[0], 1.0)
    return projection, fastest


def _continued(
    field: Callable[[Vector], Vector], start: Vector, is_people: Bool[np.ndarray, " states"]
) -> tuple[Vector, Bool[Array, ""]]:
    """Follow `field`, whose rates are at most about 1, to rest. Say too whether it came to rest."""

    def step(search: Any) -> Any:
        y, step_size, _, count = search
        jacobian = jax.jacfwd(field)(y)
        eigenvalues = jnp.linalg.eigvals(jacobian)
        # A step longer than the time in which something grows would lead back to an unstable root.
        step_size = jnp.minimum(step_size, 0.5 / jnp.maximum(eigenvalues.real.max(), 1e-15))
        y_next = y + jnp.linalg.solve(jnp.eye(len(y)) / step_size - jacobian, field(y))
        is_sound = jnp.isfinite(y_next).all() & (jnp.where(is_people, y_next, 0) > -_FLOOR).all()
        y_next = jnp.where(is_people & (y > 0), jnp.maximum(y_next, jnp.minimum(y, _FLOOR)), y_next)
        is_still = is_sound & (abs(y_next - y) <= 1e-10 * (1 + abs(y))).all()
        # Where roots lie side by side, as after an epidemic, the one reached depends on the steps.
        verdict = jnp.where(
            is_still & (step_size > 1e12), jnp.sign(abs(eigenvalues).min() - 1e-11), 0
        )
        step_factor = jnp.where(is_still, 100.0, jnp.where(is_sound, 2.0, 0.25))
        return jnp.where(is_sound, y_next, y), step_size * step_factor, verdict, count + 1

    def is_undecided(search: Any) -> Bool[Array, ""]:
        _, _, verdict, count = search
        return (verdict == 0) & (count < _MOST_STEPS)

    y, _, verdict, _ = jax.lax.while_loop(
        is_undecided,
        step,
        (start, jnp.asarray(0.1), jnp.zeros(()), 0),
    )
    return y, verdict > 0


def stable_root(
    field: Field, parameters: Any, start: Vector, is_people: Bool[np.ndarray, " states"]
) -> Root:
    """Find the root of ``field(parameters, y)`` that steps from `start` reach. People stay positive."""
    fixed_parameters, fixed_start = jax.lax.stop_gradient((parameters, start))
    population = jnp.where(is_people, fixed_start, 0).sum()
    scale = jnp.where(is_people, population, jnp.maximum(abs(fixed_start), 1))
    scale = jnp.where(scale > 0, scale, 1)
    conserved, fastest = _conserved(
        lambda y: field(fixed_parameters, y * scale) / scale, probes(fixed_start, is_people) / scale
    )

    def tied(parameters: Any, start: Vector, y: Vector) -> Vector:
        return field(parameters, y * scale) / (scale * fastest) - conserved @ (y - start / scale)

    y, is_found = _continued(
        lambda y: tied(fixed_parameters, fixed_start, y), fixed_start / scale, is_people
    )
    y = jnp.where(is_found, y, fixed_start / scale)
    inverse = jnp.linalg.inv(jax.jacfwd(lambda y: tied(fixed_parameters, fixed_start, y))(y))
    inverse = jnp.where(is_found, inverse, 0)
    # Each of these steps takes the root off the floor, and adds an order to its derivatives.
    y = jax.lax.fori_loop(0, 3, lambda _, y: y - inverse @ tied(parameters, start, y), y)
    return Root(jnp.where(is_people & (y < 0), 0, y) * scale, is_found, conserved / scale)
