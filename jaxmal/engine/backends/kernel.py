"""A function of one point, compiled for a batch by the back end of its device."""

import contextlib
import dataclasses
import functools
import gc
import math
import os
import threading
from collections.abc import Callable, Hashable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmal.core.derived import state_size
from jaxmal.core.editing import Structure, abstract_model, structure_of
from jaxmal.core.fallback import or_plainly
from jaxmal.core.model import Model
from jaxmal.engine.backends.choice import PLAIN, backend
from jaxmal.engine.backends.program import Program
from jaxmal.engine.methods import Method
from jaxmal.progress import notice_of_compiling

#: In steps times strata. Unoptimised code takes about half as long for so much as optimising it would.
BRIEF_WORK = 1.5e6
#: How many times that may add up over small calls. Optimising changes their last digits.
_PATIENCE = 4


@dataclasses.dataclass(frozen=True)
class Partial:
    """Like `functools.partial`, but equal to another of the same parts, so that it finds its kernel."""

    function: Callable[..., PyTree]
    arguments: tuple[Hashable, ...]

    def __call__(self, *more: PyTree) -> PyTree:
        return self.function(*self.arguments, *more)


def default_device() -> jax.Device:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


class Kernel:
    """A function of a model that is compiled on first use, once for each device and each set of shapes.

    It takes a model as one vector, which is far quicker to hand over than its many leaves.

    Attributes:
        work: All that has been asked of it so far, as in `BRIEF_WORK`.
        is_brief: Whether that, with what is foreseen, is too little to optimise it for.
    """

    def __init__(
        self, function: Callable[..., PyTree], structure: Structure, mapped: int, reverses: bool
    ) -> None:
        shapes = structure.shapes

        def of_numbers(numbers: Float[Array, " numbers"], *arguments: PyTree) -> PyTree:
            pieces = jnp.split(
                numbers, np.cumsum([math.prod(shape) for shape in shapes], dtype=int)
            )
            model = structure.treedef.unflatten(map(jnp.reshape, pieces, shapes))
            return function(model, *arguments)

        self.program = Program(of_numbers, mapped, state_size(abstract_model(structure)), reverses)
        self.work = 0.0
        self.is_brief = not os.environ.get("JAXMAL_OPTIMISE")
        self._parts = function, structure, mapped, reverses
        self._compiled: dict[tuple[object, ...], Callable[..., PyTree]] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: PyTree, device: jax.Device | None = None) -> PyTree:
        device = device or default_device()
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(arguments))
        is_brief = self.is_brief
        key = device, backend(device.platform), shapes, is_brief
        with jax.default_device(device):
            if key not in self._compiled:
                with self._lock:
                    if key not in self._compiled:
                        self._compiled[key] = self._compile(device, arguments, is_brief)
            return self._compiled[key](*arguments)

    def _compile(
        self, device: jax.Device, arguments: tuple[PyTree, ...], is_brief: bool
    ) -> Callable[..., PyTree]:
        if share_of_memory_maps() > 0.5:
            forget_kernels()
        chosen = backend(device.platform)
        program = dataclasses.replace(self.program, is_brief=is_brief)

        def tuned() -> Callable[..., PyTree]:
            # Only now, since it reaches into JAX and jaxlib.
            from jaxmal.engine.backends.executables import tuned_kernel

            return tuned_kernel(self._parts, program, chosen, device, arguments)

        def plainly() -> Callable[..., PyTree]:
            return jax.jit(PLAIN.over_points(program)).lower(*arguments).compile()

        with notice_of_compiling():
            return plainly() if chosen is PLAIN else or_plainly(tuned, plainly)


_kernel = functools.lru_cache(maxsize=256)(Kernel)


def share_of_memory_maps() -> float:
    """Measure the share in use of the memory maps that Linux allows a process.

    XLA crashes at the limit, and a gradient's kernel takes thousands.
    """
    with contextlib.suppress(OSError):
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        return used / int(Path("/proc/sys/vm/max_map_count").read_text())
    return 0


def forget_kernels() -> None:
    """Free every kernel that no running tool holds."""
    _kernel.cache_clear()
    # From 0.12 on, JAX's own caches hold each executable too.
    jax.clear_caches()
    gc.collect()


def _work_of_a_run(model: Model, method: Method | None, is_batched: bool) -> float:
    # Starting an operation costs about as much as doing it for 40 numbers. A batch shares that.
    strata = math.prod(model.shape)
    strata = max(strata, 4) if is_batched else strata + 40
    if method is None:
        return strata
    # An adaptive method takes steps of its own within each of ours.
    steps = method.steps_in_a_run(model) * (1 if method.solver == "fixed" else 16)
    # Optimising a gradient takes long, and gains less.
    return strata * steps / (2 if method.reversible else 1)


def compiled(
    function: Callable[..., PyTree],
    model: Model,
    method: Method | None = None,
    mapped: int = 0,
    runs: float = 1,
    repeats: int = 1,
) -> "functools.partial[PyTree]":
    """Compile ``function(model, ...)`` as a function of its other arguments, and of a `device`.

    Args:
        function: A function of one point.
        model: Its first argument.
        method: That by which it solves, if it does.
        mapped: How many of its last arguments, and then all results, have a last axis of points.
        runs: About how many solves the caller will ask of it. Once they add up to enough, the
            kernel is optimised. The choice never depends on a clock, so results can be repeated.
        repeats: About how often the caller will ask for as many, as a search does.
    """
    kernel = _kernel(
        function, structure_of(model), mapped, method is not None and method.reversible
    )
    work = runs * _work_of_a_run(model, method, mapped > 0)
    kernel.is_brief &= repeats * work < BRIEF_WORK and kernel.work < _PATIENCE * BRIEF_WORK
    kernel.work += work
    numbers = np.concatenate([np.empty(0), *map(np.ravel, jax.tree.leaves(model))])
    return functools.partial(kernel, numbers)


def inlined(
    function: Callable[..., PyTree], model: Model, method: Method, mapped: int, platform: str
) -> Callable[..., PyTree]:
    """Map `function` as `compiled` does, but for a traced `model`, within whatever is being traced."""
    program = Program(function, mapped, state_size(model), method.reversible, is_inlined=True)
    chosen = backend(platform)

    def call(*arguments: PyTree) -> PyTree:
        return or_plainly(
            lambda: chosen.over_points(program)(model, *arguments),
            lambda: PLAIN.over_points(program)(model, *arguments),
        )

    return call
