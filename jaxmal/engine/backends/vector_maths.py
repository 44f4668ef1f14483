"""Logarithms and sums of large arrays, in forms that a CPU's vector units can take.

XLA calls the C library for each logarithm in float64, and works out a sum's terms one at a time within its
loop. Either keeps all the arithmetic around it from being vectorised.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmal.engine.backends.batch_last import Batched, Mapper, is_batched
from jaxmal.tracing.jaxprs import Equation, Value

#: The numbers a point from which an array is large.
_LARGE = 64
_ROOT_OF_HALF, _TWO_TO_52 = (np.float64(x).view(np.uint64) for x in (0.5**0.5, 2.0**52))
_ONE = np.float64(1).view(np.uint64)
_MANTISSA = np.uint64(2**52 - 1)


def logarithm(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Compute log x in float64, for x = m 2^e with m near 1, by the series 2 artanh((m - 1) / (m + 1))."""
    bits = jax.lax.bitcast_convert_type(x, np.uint64) + (_ONE - _ROOT_OF_HALF)
    m = jax.lax.bitcast_convert_type((bits & _MANTISSA) + _ROOT_OF_HALF, np.float64)
    # Through the low bits of a float, since AVX2 cannot convert 64-bit integers.
    biased = jax.lax.bitcast_convert_type((bits >> np.uint64(52)) | _TWO_TO_52, np.float64)
    s = (m - 1) / (m + 1)
    square = s * s
    series = jnp.full_like(s, 2 / 21)
    for odd in range(19, 0, -2):
        series = series * square + 2 / odd
    usual = s * series + (biased - (2.0**52 + 1023)) * np.log(2)
    unusual = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), usual, unusual)


def summed(x: Float[Array, "..."], axes: tuple[int, ...]) -> Float[Array, "..."]:
    """Sum by a loop along the first axis, whose terms XLA has to work out beforehand."""

    def add(at: Array, total: Array) -> Array:
        return total + jax.lax.dynamic_index_in_dim(x, at, axes[0], allow_negative_indices=False)

    first = jax.lax.index_in_dim(x, 0, axes[0])
    return jax.lax.fori_loop(1, x.shape[axes[0]], add, first).sum(axes)


class VectorMapper(Mapper):
    def rule(self, equation: Equation, operands: list[Value]) -> list[Value]:
        name = equation.primitive.name
        if name in ("log", "reduce_sum") and is_batched(operands):
            aval = equation.invars[0].aval
            array = operands[0].array
            if aval.size >= _LARGE and name == "log" and aval.dtype == np.float64:
                return [Batched(logarithm(array))]
            if aval.size >= _LARGE and aval.ndim > 2 and equation.params.get("axes"):
                return [Batched(summed(array, tuple(equation.params["axes"])))]
        return super().rule(equation, operands)
