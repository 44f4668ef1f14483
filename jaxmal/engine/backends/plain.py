"""The plain back end: `jax.jit` and `jax.vmap`, and nothing but JAX's public interface.

It runs on any device. The tuned back ends fall back to it, and are tested against it.
"""

from collections.abc import Callable

import jax

from jaxmal.engine.backends.program import Program
from jaxmal.engine.methods import Method


def jitted(program: Program) -> jax.stages.Wrapped:
    def over_points(*arguments: object) -> object:
        axes = [None] * (len(arguments) - program.mapped) + [-1] * program.mapped
        return jax.vmap(program.function, axes, -1)(*arguments)

    function: Callable[..., object] = over_points if program.mapped else program.function
    return jax.jit(function)


def adapted(method: Method) -> Method:
    return method
