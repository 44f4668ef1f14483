"""A NaN whose derivatives are NaN too, unless a loss masks it."""

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float, PyTree


def _spoil(x: Array, is_bad: Array, *, of_tangents: bool) -> Array:
    """Zero; but a tangent or cotangent becomes NaN where `is_bad`, unless a mask made it 0 or NaN."""
    return jnp.where(of_tangents & is_bad & (abs(x) > 0), jnp.nan, jnp.zeros_like(x))


def _spoil_linearly(x: Array, is_bad: Array) -> Array:
    return _SPOIL.bind(ad.instantiate_zeros(x), is_bad, of_tangents=True)


def _batched(operands: PyTree, axes: PyTree, **params: bool) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return _SPOIL.bind(*(batching.bdim_at_front(*pair, size) for pair in pairs), **params), 0


# JAX takes it for linear, and it is its own transpose. No ordinary operation is both.
_SPOIL = jax.extend.core.Primitive("spoil")
_SPOIL.def_impl(_spoil)
_SPOIL.def_abstract_eval(lambda x, is_bad, **_: x)
mlir.register_lowering(_SPOIL, mlir.lower_fun(_spoil, multiple_results=False))
batching.primitive_batchers[_SPOIL] = _batched
ad.defjvp(_SPOIL, lambda tangent, x, is_bad, **_: _spoil_linearly(tangent, is_bad), None)
ad.primitive_transposes[_SPOIL] = lambda back, x, is_bad, **_: [_spoil_linearly(back, is_bad), None]


@jax.jit
def nan_unless(good: Bool[Array, ""], value: Float[Array, "..."], inputs: PyTree) -> Array:
    """`value`, or else NaN with derivatives by `inputs` that are NaN unless it is masked."""
    numbers = jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(inputs))])
    numbers = jnp.where(jnp.isfinite(numbers), numbers, 0)
    # It is 1, and no derivative of it is 0. Unlike weights keep two changes from cancelling.
    weights = np.log(np.pi + np.arange(numbers.size))
    moving = jnp.exp((weights * (numbers - jax.lax.stop_gradient(numbers))).sum())
    shape = jnp.shape(value)
    flag = _SPOIL.bind(jnp.full(shape, moving), jnp.full(shape, ~good), of_tangents=False)
    return jnp.where(good, value, jnp.nan) + flag
