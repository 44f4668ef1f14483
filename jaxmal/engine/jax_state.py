"""Refuse settings of JAX under which results would be wrong."""

import contextlib
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmal.errors import InputError


def check_jax() -> None:
    if jnp.result_type(float) != jnp.float64:
        raise InputError(
            "jaxmal needs 64-bit numbers, and jax_enable_x64 has been switched off. Call "
            "jax.config.update('jax_enable_x64', True). To step in float32, set solver.precision."
        )
    if jax.config.values.get("jax_scan3") and not _scan_is_right():
        raise InputError(
            f"jax_scan3 is on, and with it JAX {jax.__version__} gets loops wrong. Unset JAX_SCAN3, "
            "or call jax.config.update('jax_scan3', False)."
        )


@functools.cache
def _scan_is_right() -> bool:
    """JAX's coming `scan` can skip a whole loop, and a solve and its check would then agree."""

    def horner(x: Float[Array, ""]) -> Float[Array, ""]:
        """1 + 2x + 3x^2."""
        coefficients = jnp.array([1.0, 2.0, 3.0])
        return jax.lax.scan(lambda y, c: (y * x + c, None), 0 * x, coefficients, reverse=True)[0]

    with contextlib.suppress(Exception), jax.ensure_compile_time_eval():
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(horner)))(jnp.array([2.0]))
        return (values.item(), slopes.item()) == (17, 14)
    return False
