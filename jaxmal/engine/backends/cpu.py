"""Compile kernels, with what makes a CPU fast kept away from other devices."""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core
from jax.experimental.xla_metadata import set_xla_metadata
from jax.flatten_util import ravel_pytree

from jaxmal.core.editing import replaced
from jaxmal.core.model import Model
from jaxmal.core.study import Study

#: Operations that XLA can emit inside one CPU function. Any other leaves a kernel unfused.
_FUSABLE = frozenset(
    """abs add add_any and broadcast_in_dim ceil clamp closed_call concatenate cond
    convert_element_type copy copy_p cos custom_jvp_call custom_vmap_call div dynamic_slice
    dynamic_update_slice eq eq_to exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit
    le le_to lgamma log log1p logistic lt lt_to max min mul ne neg not or pad pow reduce_and
    reduce_max reduce_min reduce_or reduce_precision reduce_sum rem remat2 checkpoint reshape rev
    round rsqrt scan select_n shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tanh tile transpose unstack while xor digamma one_minus_square""".split()  # noqa: SIM905
)
_CPU_OPTIONS = {
    "xla_backend_optimization_level": 2,  # As fast to run as 3, and quicker to compile.
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
#: Updates states in place. A reverse pass gains nothing by it, and can take thrice as long to compile.
_IN_PLACE = "xla_cpu_copy_insertion_use_region_analysis"


def primitives(jaxpr: Any) -> Iterator[str]:
    """The name of every operation in a jaxpr, at any depth."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from primitives(inner)


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have XLA emit `function` as a single CPU routine, in place of a task for each operation.

    XLA does so itself for very small loops, by marking them ``xla_cpu_small_call``. The mark is
    used here because the flag that raises its size limit is global, and is read only when JAX
    starts. Apply no `vmap` or `grad` outside: they add operations that were not vetted. Nor
    may `function` close over traced values. Keyword arguments are passed without a copy.
    """

    def call(*args: Any, **read: Any) -> Any:
        packed, unpack = ravel_pytree(args)
        if not packed.size:
            return function(*args, **read)

        @jax.jit
        def anchored(numbers: Any, read: Any) -> Any:
            # XLA aborts the process on a marked call with an argument that it finds unused.
            anchor = sum(leaf.ravel()[0] for leaf in jax.tree.leaves((numbers, read)))
            return function(*unpack(numbers), **read), anchor

        result = anchored(packed, read)
        if not set(primitives(anchored.trace(packed, read).jaxpr.jaxpr)) <= _FUSABLE:
            return result[0]
        marked = set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
        return jax.lax.optimization_barrier(marked)[0]

    return call


def unfused(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


class Kernel:
    """A function compiled on first use, once for each device and each set of shapes.

    `build` makes the function from the wrapper that it should put around its loops: `fused` on
    a CPU and `unfused` elsewhere. `reverses` says that it takes a gradient in reverse mode.
    """

    def __init__(
        self, build: Callable[[Callable[..., Any]], Callable[..., Any]], reverses: bool = False
    ) -> None:
        self.build, self.reverses = build, reverses
        self._compiled: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def for_platform(self, platform: str) -> Any:
        """The jitted function that `platform` gets."""
        if platform == "cpu" and not os.environ.get("JAXMAL_PLAIN_XLA"):
            options = {**_CPU_OPTIONS, _IN_PLACE: not self.reverses}
            return jax.jit(self.build(fused), compiler_options=options)
        return jax.jit(self.build(unfused))

    def __call__(self, *args: Any, device: Any = None) -> Any:
        device = device or default_device()
        leaves, structure = jax.tree.flatten(args)
        key = (device, structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves))
        with jax.default_device(device):
            if key not in self._compiled:
                with self._lock:
                    if key not in self._compiled:
                        self._compiled[key] = self._compile(device, args)
            return self._compiled[key](*args)

    @functools.cached_property
    def _jitted(self) -> Callable[[str], Any]:
        return functools.cache(self.for_platform)

    def _compile(self, device: Any, args: tuple[Any, ...]) -> Any:
        try:
            return self._jitted(device.platform).lower(*args).compile()
        except jax.errors.JaxRuntimeError:
            if device.platform != "cpu":
                raise
            # A later XLA may drop an option, or refuse to fuse an operation.
            return self._jitted("plain").lower(*args).compile()


def default_device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def kernel(function: Callable[..., Any], reverses: bool = False) -> Kernel:
    """A kernel that is fused whole."""
    return Kernel(lambda fuse: fuse(function), reverses)


def essentials(model: Model) -> Model:
    """The model without its name and sweep, which should not cause a recompilation."""
    return replaced(model, _study=Study())


def in_float64(model: Model) -> Model:
    """`essentials`, for work that needs more digits than float32 has."""
    return replaced(model, _study=Study(), solver_precision="float64")
