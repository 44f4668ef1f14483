"""The derivative of a failed solve: NaN where it is used, and nothing where it is masked."""

import jax.extend.core
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float


def _spoil(change: Array, failed: Array) -> Array:
    # A loss that masks a NaN after using it sends NaN back, so that counts as masked too.
    return jnp.where(failed & (jnp.abs(change) > 0), jnp.nan, jnp.zeros_like(change))


def _batched(operands: tuple[Array, Array], axes: tuple[int | None, ...]) -> tuple[Array, int]:
    size = next(x.shape[at] for x, at in zip(operands, axes, strict=True) if at is not None)
    fronted = (batching.bdim_at_front(x, at, size) for x, at in zip(operands, axes, strict=True))
    return _SPOIL.bind(*jnp.broadcast_arrays(*fronted)), 0


# A primitive, since no linear operation of JAX's takes 0 to 0 and the rest to NaN.
_SPOIL = jax.extend.core.Primitive("spoil")
_SPOIL.def_impl(_spoil)
_SPOIL.def_abstract_eval(lambda change, _: change)
mlir.register_lowering(_SPOIL, mlir.lower_fun(_spoil, multiple_results=False))
batching.primitive_batchers[_SPOIL] = _batched
ad.defjvp(_SPOIL, lambda tangent, _, failed: _SPOIL.bind(tangent, failed), None)
ad.primitive_transposes[_SPOIL] = lambda back, _, failed: [
    _SPOIL.bind(ad.instantiate_zeros(back), failed),
    None,
]


def spoiled(tangents: list[Array], failed: Bool[Array, ""], like: Array) -> Float[Array, "..."]:
    """A term for the tangent of `like`: zero, or NaN if the solve `failed`, in either mode."""
    term = jnp.zeros_like(like)
    for tangent in tangents:
        term += tangent.sum()
    return _SPOIL.bind(term, jnp.broadcast_to(failed, term.shape))
