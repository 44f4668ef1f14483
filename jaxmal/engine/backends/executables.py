"""Find a tuned kernel's executable in memory or on disk, or else compile it."""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import PyTree

from jaxmal import cache
from jaxmal.engine.backends import saving
from jaxmal.engine.backends.program import Backend, Program
from jaxmal.engine.backends.traced import Traced, WithData, trace


@dataclasses.dataclass
class _Executable:
    """Takes a kernel's data and then its arguments, and gives a flat list."""

    call: jax.stages.Compiled


#: Those that some kernel holds.
_IN_MEMORY: weakref.WeakValueDictionary[str, _Executable] = weakref.WeakValueDictionary()


def jitted(program: Program, chosen: Backend) -> jax.stages.Wrapped:
    # With every argument kept, a saved kernel is called like any other of its shapes.
    options = chosen.options(program)
    return jax.jit(chosen.over_points(program), keep_unused=True, compiler_options=options)


def tuned_kernel(
    parts: tuple[Any, ...],
    program: Program,
    chosen: Backend,
    device: jax.Device,
    arguments: Sequence[Any],
) -> Callable[..., PyTree]:
    """Bind an executable to the data of `program`. `parts` say all there is to its function."""

    @functools.cache
    def tracing() -> tuple[Traced, WithData]:
        return trace(program.function, program.mapped, arguments)

    name = cache.name_of(parts, str(jax.tree.map(jax.typeof, arguments)))
    traced = saving.load_traced(name)
    if traced is None:
        traced, _ = tracing()
        saving.save_traced(name, traced)
    data = jax.device_put(traced.data, device)
    results, structure = jax.tree.flatten(traced.results)

    def key_of(program: Program) -> str:
        target = chosen.__name__, device.id, device.device_kind, device.client.platform_version
        layout = program.state_size, program.reverses, chosen.options(program)
        return repr((traced.fingerprint, target, layout))

    def find(key: str) -> _Executable | None:
        if (executable := _IN_MEMORY.get(key)) is None:
            saved = saving.load_executable(key, (data, *arguments), results, device)
            if saved is not None:
                executable = _IN_MEMORY[key] = _Executable(saved)
        return executable

    def build(key: str) -> _Executable:
        of_data = dataclasses.replace(program, function=tracing()[1])
        with saving.embedding_constants():
            code = jitted(of_data, chosen).lower(data, *arguments).compile()
        saving.save_executable(key, code)
        executable = _IN_MEMORY[key] = _Executable(code)
        return executable

    # An optimised executable serves brief work too.
    optimised = key_of(dataclasses.replace(program, is_brief=False))
    wanted = key_of(program)
    executable = find(optimised) or find(wanted) or build(wanted)
    return lambda *arguments: jax.tree.unflatten(structure, executable.call(data, *arguments))
