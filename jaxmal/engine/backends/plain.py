"""The plain back end: `jax.jit` and `jax.vmap`, and nothing but JAX's public interface.

It runs on any device. The tuned back ends fall back to it, and are tested against it.
"""

from collections.abc import Callable

import jax
from jaxtyping import PyTree

from jaxmal.engine.backends.program import Options, Program
from jaxmal.engine.methods import Method


def over_points(program: Program) -> Callable[..., PyTree]:
    def mapped(*arguments: PyTree) -> PyTree:
        axes = [None] * (len(arguments) - program.mapped) + [-1] * program.mapped
        return jax.vmap(program.function, axes, -1)(*arguments)

    return mapped if program.mapped else program.function


def options(program: Program) -> Options:
    return {}


def adapted(method: Method) -> Method:
    return method
