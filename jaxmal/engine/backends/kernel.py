"""A function of one point, compiled for a batch by the back end of its device."""

import contextlib
import dataclasses
import functools
import gc
import math
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmal import cache
from jaxmal.core.derived import state_size
from jaxmal.core.editing import Form, blank, form_of
from jaxmal.core.fallback import or_plainly
from jaxmal.core.model import Model
from jaxmal.engine.backends.choice import PLAIN, backend
from jaxmal.engine.backends.program import Backend, Program
from jaxmal.progress import notice_of_compiling


@dataclasses.dataclass(frozen=True)
class Partial:
    """Like `functools.partial`, but equal to another of the same parts, so that it finds its kernel."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __call__(self, *more: Any) -> Any:
        return self.function(*self.arguments, *more)


def _default_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


class Kernel:
    """Compiled on first use, once for each device and each set of shapes.

    It takes a model as one vector, which is far quicker to hand over than its many leaves.
    """

    def __init__(
        self, function: Callable[..., Any], form: Form, mapped: int, reverses: bool
    ) -> None:
        structure, shapes = form

        def of_numbers(numbers: Float[Array, " numbers"], *arguments: Any) -> Any:
            pieces = jnp.split(numbers, np.cumsum([math.prod(each) for each in shapes], dtype=int))
            return function(structure.unflatten(map(jnp.reshape, pieces, shapes)), *arguments)

        self._parts = function, form, mapped, reverses
        self.program = Program(of_numbers, mapped, state_size(blank(form)), reverses)
        self._compiled: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any, device: Any = None) -> Any:
        device = device or _default_device()
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(arguments))
        key = device, backend(device.platform), shapes
        with jax.default_device(device):
            if key not in self._compiled:
                with self._lock:
                    if key not in self._compiled:
                        self._compiled[key] = self._compile(device, arguments)
            return self._compiled[key](*arguments)

    def _compile(self, device: Any, arguments: tuple[Any, ...]) -> Any:
        if share_of_memory_maps() > 0.5:
            forget_kernels()
        chosen = backend(device.platform)

        def plainly() -> jax.stages.Compiled:
            return PLAIN.jitted(self.program).lower(*arguments).compile()

        with notice_of_compiling():
            if chosen is PLAIN:
                return plainly()
            return or_plainly(lambda: self._tuned(chosen, device, arguments), plainly)

    def _tuned(
        self, chosen: Backend, device: jax.Device, arguments: tuple[Any, ...]
    ) -> jax.stages.Compiled:
        """Load the kernel from the cache, or else compile it and save it there."""
        # Only now, since it reaches into jaxlib.
        from jaxmal.engine.backends import executables

        target = chosen.__name__, device.id, device.device_kind, device.client.platform_version
        name = cache.name_of(self._parts, target, str(jax.tree.map(jax.typeof, arguments)))
        if (kernel := executables.load(name, arguments, device)) is not None:
            return kernel
        with executables.embedding_constants():
            lowered = chosen.jitted(self.program).lower(*arguments)
            # Whatever a user's code reads or calls is in the program that it lowers to.
            text = repr(target) + lowered.as_text() if cache.is_on() else None
            kernel = executables.load(text, arguments, device, lowered.out_info)
            if is_new := kernel is None:
                kernel = lowered.compile()
        if not executables.save(name, kernel, with_outline=True) and is_new:
            executables.save(text, kernel, with_outline=False)
        return kernel


_kernel = functools.lru_cache(maxsize=256)(Kernel)


def share_of_memory_maps() -> float:
    """Linux allows a process only so many, and XLA crashes at the limit. A gradient takes thousands."""
    with contextlib.suppress(OSError):
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        return used / int(Path("/proc/sys/vm/max_map_count").read_text())
    return 0


def forget_kernels() -> None:
    """Free all that no running tool holds."""
    _kernel.cache_clear()
    # From 0.12 on, JAX's own caches hold each executable too.
    jax.clear_caches()
    gc.collect()


def compiled(
    function: Callable[..., Any], model: Model, mapped: int = 0, reverses: bool = False
) -> "functools.partial[Any]":
    """``function(model, ...)`` as a function of its other arguments, and of a `device`.

    The last `mapped` of them, and then all results, have a last axis of points. `reverses` says
    that it takes a gradient in reverse mode.
    """
    kernel, leaves = _kernel(function, form_of(model), mapped, reverses), jax.tree.leaves(model)
    return functools.partial(kernel, np.concatenate([np.empty(0), *map(np.ravel, leaves)]))
