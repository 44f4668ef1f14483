"""Users' JAX functions of single numbers, applied to whole arrays."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

#: The search works in NumPy. Samplers run the same formulas in JAX.
Numbers = np.ndarray | Array
#: A function gives the kind of array that it is given.
Same = TypeVar("Same", np.ndarray, Array)
#: Arrays are cut into pieces of one size, so that a function is compiled once.
_PIECE = 4096


def special_functions(*arrays: Numbers) -> ModuleType:
    return jax.scipy.special if any(isinstance(x, jax.Array) for x in arrays) else special


def array_functions(*arrays: Numbers) -> ModuleType:
    """Give `jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


class Derivatives(NamedTuple):
    """By each of a function's arguments in turn."""

    first: Float[np.ndarray, "arguments ..."]
    second: Float[np.ndarray, "arguments ..."]


class Elementwise:
    """A function applied to each element. It is compiled anew, so that it reads its globals as they are now.

    Args:
        function: A function of scalars.
        constants: How many of its first arguments are never differentiated.
    """

    def __init__(self, function: Callable[..., Array], constants: int = 0) -> None:
        def derivatives(*arguments: Array) -> Float[Array, "2 arguments"]:
            by = range(constants, len(arguments))
            first = [jax.grad(function, at)(*arguments) for at in by]
            second = [jax.grad(jax.grad(function, at), at)(*arguments) for at in by]
            return jnp.array([first, second])

        self._function = function
        self._values = jax.jit(jax.vmap(lambda *arguments: function(*arguments)))
        self._derivatives = jax.jit(jax.vmap(derivatives, out_axes=-1))

    def __call__(self, *arguments: Numbers) -> Numbers:
        if array_functions(*arguments) is jnp:
            return jnp.vectorize(self._function)(*arguments)
        return _in_pieces(self._values, arguments)

    def derivatives(self, *arguments: np.ndarray) -> Derivatives:
        return Derivatives(*_in_pieces(self._derivatives, arguments))


def _in_pieces(kernel: Callable[..., Array], arguments: tuple[Numbers, ...]) -> np.ndarray:
    broadcast = np.array(np.broadcast_arrays(*arguments), float)
    flat = broadcast.reshape(len(arguments), -1)
    size = flat.shape[1]
    padded = np.pad(flat, ((0, 0), (0, -size % _PIECE)), "edge")
    pieces = [kernel(*piece) for piece in np.split(padded, padded.shape[1] // _PIECE, axis=1)]
    results = np.concatenate(pieces, axis=-1)[..., :size]
    return results.reshape(results.shape[:-1] + broadcast.shape[1:])
