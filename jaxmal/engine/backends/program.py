"""What a back end is asked to compile, and what it offers."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import jax
from jaxtyping import PyTree

from jaxmal.engine.methods import Method


@dataclasses.dataclass(frozen=True)
class Program:
    """A function of one point.

    Attributes:
        mapped: How many of its last arguments, and then all its results, get a last axis of points.
        state_size: About how many numbers the model's state holds.
        reverses: Whether it takes a gradient in reverse mode.
    """

    function: Callable[..., PyTree]
    mapped: int
    state_size: int
    reverses: bool


class Backend(Protocol):
    """A module that lays out and compiles batches."""

    __name__: str

    def jitted(self, program: Program) -> jax.stages.Wrapped:
        """Map `program` over the points, ready to be lowered."""

    def adapted(self, method: Method) -> Method:
        """Set the options of `method` that suit this back end. They change no result."""
