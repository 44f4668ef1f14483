"""What a back end is asked to compile, and what it offers."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

from jaxtyping import PyTree

from jaxmal.engine.methods import Method

Options = dict[str, str | int | bool]


@dataclasses.dataclass(frozen=True)
class Program:
    """A function of one point.

    Attributes:
        mapped: How many of its last arguments, and then all its results, get a last axis of points.
        state_size: About how many numbers the model's state holds.
        reverses: Whether it takes a gradient in reverse mode.
        is_brief: Whether it has so little to do that the time to compile it matters most.
        is_inlined: Whether it becomes a part of a user's program, which takes none of our options.
    """

    function: Callable[..., PyTree]
    mapped: int
    state_size: int
    reverses: bool
    is_brief: bool = False
    is_inlined: bool = False


class Backend(Protocol):
    """A module that lays out and compiles batches."""

    __name__: str

    def over_points(self, program: Program) -> Callable[..., PyTree]:
        """Map `program` over the points."""

    def options(self, program: Program) -> Options:
        """Choose XLA's options."""

    def adapted(self, method: Method) -> Method:
        """Set the options of `method` that suit this back end. They change no result."""
