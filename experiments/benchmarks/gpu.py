"""What a step would ask of an NVIDIA T4: kernels, bytes and waits, counted in compiled code.

XLA compiles for a GPU that is not there, so this needs ``pip install "jax[cuda12]"`` and no GPU.
Each kernel is caught on its way out of the public function that would run it. Nothing is timed.

    python experiments/benchmarks/gpu.py [--save DIR] [NAME ...]
"""

import argparse
import contextlib
import dataclasses
import math
import os
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

os.environ |= {"JAX_PLATFORMS": "cpu", "JAXMAL_BACKEND": "gpu", "JAXMAL_CACHE": "off"}

import jax
import numpy as np
import pandas as pd
from jax.experimental import topologies

import jaxmal as jm
from jaxmal.batches.gradients import batch_gradients
from jaxmal.engine.backends import executables, gpu
from jaxmal.engine.backends.kernel import Kernel
from jaxmal.engine.backends.traced import trace

POINTS = 16_384
#: For reverse mode and large models, of which a T4 could not hold so many.
FEWER = 512
#: NVIDIA's figures for the GPU that free notebooks lend.
T4 = {
    "cuda_compute_capability": "{ major: 7 minor: 5 }",
    "core_count": 40,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.59,
    "memory_bandwidth": 320 * 10**9,
    "l2_cache_size": 4 * 2**20,
    "device_memory_size": 15_835_660_288,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 2**16,
    "shared_memory_per_core": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_LAUNCH_NOTHING = "after-all bitcast constant get-tuple-element opt-barrier parameter tuple"
#: A loop of fewer turns is over stages or legs, and not over steps.
_LEAST_STEPS = 12


class Instruction(NamedTuple):
    #: The bytes of each number, and the shape, of each array of its result.
    arrays: list[tuple[int, list[int]]]
    operation: str
    operands: set[str]
    attributes: str

    def bytes(self, steps: int | None) -> int:
        """Of an array that holds every one of `steps` for many points, a step touches one row."""
        return sum(
            size
            * math.prod(
                shape[1:] if shape[:1] == [steps] and math.prod(shape) > FEWER * steps else shape
            )
            for size, shape in self.arrays
        )

    def called(self, role: str = "") -> list[str]:
        return re.findall(rf"{role}{'=' * bool(role)}%([\w.-]+)", self.attributes)

    @property
    def turns(self) -> int | None:
        known = re.search(r'known_trip_count":\{"n":"(\d+)', self.attributes)
        return int(known[1]) if known else None


class Program:
    """The text of a compiled module. A cost is an array of kernels, bytes and waits."""

    def __init__(self, text: str) -> None:
        self.routines: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if head := re.match(r"(ENTRY )?%(\S+) \(", line):
                routine = self.routines.setdefault("entry" if head[1] else head[2], {})
            elif row := re.match(r" +(?:ROOT )?%(\S+) = (.*?) ([a-z-]+)\((.*?)\)(,.*|$)", line):
                arrays = [
                    (int(bits or 8) // 8, list(map(int, re.findall(r"\d+", axes))))
                    for bits, axes in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", row[2])
                ]
                operands = set(re.findall(r"%([\w.-]+)", row[4]))
                # These name instructions that run first, and no routine that is called.
                attributes = re.sub(r"control-predecessors=\{.*?\}", "", row[5])
                routine[row[1]] = Instruction(arrays, row[3], operands, attributes)

    def turn(self, loop: Instruction) -> np.ndarray:
        cost = self.cost(*loop.called("body"), loop.turns)
        # To learn whether a loop of unknown length goes on, the host waits for the GPU.
        return cost if loop.turns else cost + self.cost(*loop.called("condition")) + (0, 0, 1)

    def cost(self, name: str, steps: int | None = None) -> np.ndarray:
        routine, total = self.routines[name], np.zeros(3, int)
        for each in routine.values():
            if each.operation == "while":
                total += self.turn(each) * (each.turns or 1)
            elif each.operation in ("call", "conditional"):
                total += max(map(self.cost, each.called()), key=tuple)
                total[2] += each.operation == "conditional"
            elif each.operation not in _LAUNCH_NOTHING.split():
                touched = each, *(routine[name] for name in each.operands)
                total += 1, sum(one.bytes(steps) for one in touched), 0
        return total

    def stepping_loops(self, is_search: bool, name: str = "entry") -> Iterator[Instruction]:
        """A loop of unknown length is over steps too, unless it is that of a root search."""
        for each in self.routines[name].values():
            is_long = each.turns >= _LEAST_STEPS if each.turns else not is_search
            if each.operation == "while" and is_long:
                yield each
            elif each.operation in ("while", "call", "conditional"):
                for inner in each.called():
                    yield from self.stepping_loops(is_search, inner)


class _Caught(Exception):
    pass


def compiled_for_t4(run: Callable[[], Any], points: int) -> tuple[str, float]:
    """The first kernel that `run` would call with so many points, and the seconds to compile it.

    The time has those of the kernels before it too, as that of a shared history.
    """
    call, called = Kernel.__call__, []

    def catching(kernel: Kernel, *arguments: Any, **options: Any) -> Any:
        called.append((kernel, arguments))
        if np.shape(arguments[-1])[-1:] == (points,):
            raise _Caught
        with mock.patch.dict(os.environ, JAXMAL_BACKEND="cpu"):
            return call(kernel, *arguments, **options)

    with mock.patch.object(Kernel, "__call__", catching), contextlib.suppress(_Caught):
        run()
    began = time.perf_counter()
    texts = [_text_for_t4(kernel, arguments) for kernel, arguments in called]
    return texts[-1], time.perf_counter() - began


def _text_for_t4(kernel: Kernel, arguments: tuple[Any, ...]) -> str:
    config = (
        f"gpu_device_info {{ {' '.join(f'{key}: {value}' for key, value in T4.items())} }} "
        'platform_name: "CUDA" device_description_str: "Tesla T4" '
        "dnn_version_info { major: 9 } runtime_version { major: 12 minor: 8 }"
    )
    gpus = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    on_gpu = jax.sharding.SingleDeviceSharding(gpus.devices[0])
    traced, function = trace(kernel.program.function, kernel.program.mapped, arguments)
    like = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on_gpu),
        (traced.data, *arguments),
    )
    program = dataclasses.replace(kernel.program, function=function)
    return executables.jitted(program, gpu).lower(*like).compile().as_text()


def tasks() -> dict[str, tuple[Callable[[], Any], int]]:
    """By name, what to run, and its number of points."""
    assembly, outcome, path = jm.load("assembly"), "incidence.patch2", "connectedness"
    grid = {path: "0:1:128", "mda.coverage.patch2": "0:0.99:128"}
    many, few = np.linspace(0, 1, POINTS), np.linspace(0, 1, FEWER)[:, None]
    months = 2015 + np.arange(37) / 12
    counts = pd.DataFrame({"start": months[:-1], "end": months[1:], "count": 20, "place": "patch2"})

    def sweep_of(preset: str, path: str, points: int = POINTS) -> tuple[Callable[[], Any], int]:
        model = jm.load(preset)
        values = np.max(model.get(path)) * np.linspace(0.5, 1, points)
        return lambda: jm.sweep(model, {path: values}, chunk_size=points), points

    def threshold() -> Any:
        return jm.threshold(assembly, "mda.coverage.patch2", outcome, vary={path: many})

    return {
        "sweep": (lambda: jm.sweep(assembly, grid), POINTS),
        "threshold": (threshold, POINTS),
        "gradient": (lambda: batch_gradients(assembly, (path,), few, outcome, (path,)), FEWER),
        "likelihood": (lambda: jm.fit(assembly, counts, ["biting_rate"], starts=FEWER), FEWER),
        "assembly-2021": sweep_of("assembly-2021", "biting_rate"),
        "district": sweep_of("district", "contact_rate"),
        "zambia": sweep_of("zambia", "mosquito.density"),
        "mpumalanga": sweep_of("mpumalanga", "beta", FEWER),
        "mpumalanga-2015": sweep_of("mpumalanga-2015", "beta", FEWER),
        "griffin": sweep_of("griffin", "eir", FEWER),
        "imperial": sweep_of("imperial", "eir", FEWER),
    }


def main() -> None:
    known = tasks()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join(known)}; by default all")
    parser.add_argument("--save", type=Path, metavar="DIR", help="write each kernel as NAME.hlo")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"there is no kernel {', '.join(sorted(unknown))}")
    print("One step in float64. For a derivative, the step forwards and the step back together.\n")
    print("| kernel | points | kernels | bytes a point, at most | waits | compiling, s |")
    print("|---|---|---|---|---|---|")
    for name in options.names or known:
        run, points = known[name]
        text, seconds = compiled_for_t4(run, points)
        if options.save:
            options.save.mkdir(parents=True, exist_ok=True)
            (options.save / f"{name}.hlo").write_text(text)
        program = Program(text)
        costs = np.array(
            [program.turn(loop) for loop in program.stepping_loops(name == "threshold")]
        )
        # A plain solve has a loop for each half of its answer, and one for its check.
        kernels, moved, waits = costs.sum(0) if name in ("gradient", "likelihood") else costs.max(0)
        row = name, f"{points:,}", kernels, f"{moved / points:,.0f}", waits, f"{seconds:.0f}"
        print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
