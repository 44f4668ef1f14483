"""What can be shown about accelerators without one: lowering, several devices, and float32."""

import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from toys import Decay

import jaxmal as jm
from jaxmal.analysis.crossing import Question, threshold_kernel
from jaxmal.batches.retries import pack, sweep_kernel
from jaxmal.batches.sharing import reach
from jaxmal.batches.workers import chunk_width
from jaxmal.engine.backends.cpu import Kernel
from jaxmal.engine.methods import Method
from jaxmal.engine.readouts import Outcomes
from jaxmal.inference.objective import gradient_kernel
from jaxmal.inference.problem import Problem

OUTCOME, PATHS = "incidence.patch2", ("connectedness",)


def kernel_and_arguments(name, model, method):
    layout, numbers = pack(model)
    if name == "sweep":
        kernel, rows = sweep_kernel(layout, PATHS, Outcomes((OUTCOME,)), method)
        return kernel, (numbers, np.ones((1, 8)), np.ones((rows, 8)), np.zeros(8, int), np.zeros(2))
    if name == "threshold":
        question = Question("mda.coverage", OUTCOME, 1, reach(model, "mda.coverage"))
        return threshold_kernel(PATHS, question, layout, method), (numbers, np.ones((4, 8)))
    problem = Problem(model, pd.DataFrame({"start": [2018], "end": [2019], "count": [9]}), PATHS)
    return gradient_kernel(problem.terms, layout, method), (
        numbers,
        np.ones((1 + problem.data.size, 8)),
    )


def lowered_for_cuda(kernel, arguments):
    return jax.export.export(kernel.for_platform("gpu"), platforms=["cuda"])(
        *arguments
    ).mlir_module()


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("name", ["sweep", "threshold", "likelihood"])
def test_kernels_lower_for_cuda_with_no_callback_and_nothing_for_a_cpu(paper, name, precision):
    text = lowered_for_cuda(*kernel_and_arguments(name, paper, Method("fixed", 1, precision)))
    assert "stablehlo.while" in text
    assert not re.search(r"stablehlo\.(custom_call|send|recv|infeed|outfeed)|xla_cpu", text)
    assert ("x8xf32>" in text) == (precision == "float32")


def test_a_callback_would_be_noticed():
    def build(_):
        return lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), float), x)

    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        lowered_for_cuda(Kernel(build), (np.ones(()),))


def test_compiler_options_go_only_to_a_cpu(monkeypatch):
    monkeypatch.setattr(jax, "jit", lambda function, compiler_options=None: compiler_options)
    kernel = Kernel(lambda _: np.sin)
    assert (bool(kernel.for_platform("cpu")), kernel.for_platform("gpu")) == (True, None)


def test_four_devices_equal_one():
    code = """
import jax, numpy as np, jaxmal as jm
from test_fit import FREE, Sis, counts
from toys import Decay
from jaxmal.engine.backends.cpu import Kernel
used, call = set(), Kernel.__call__
def watched(*args, **options):
    result = call(*args, **options)
    used.update(jax.tree.leaves(result)[0].devices())
    return result
Kernel.__call__ = watched
grid = {"rate": "0:1:23", "boost": "0:3:31"}
for run in (
    lambda **o: jm.sweep(Decay(), grid, **o)["A"].values,
    lambda **o: jm.fit(Sis(), counts(0), FREE, starts=13, **o).estimates.values,
):
    used.clear()
    spread = run()
    print(len(used))
    np.testing.assert_allclose(spread, run(devices=jax.devices()[:1]), rtol=1e-10)
"""
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parent,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == ["4", "4"], done.stderr
    assert done.returncode == 0, done.stderr


def test_chunks_follow_the_devices_memory(assembly):
    def width(gigabytes, points=10**7, model=assembly):
        card = SimpleNamespace(
            platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 1e9}
        )
        return chunk_width(model, points, card)

    assert width(16) == 4 * width(4) > width(16, model=jm.load("mpumalanga"))
    assert width(16, points=100) == 128


def test_chunks_halve_when_memory_runs_out(monkeypatch):
    call, widths = Kernel.__call__, []

    def cramped(self, *args, **options):
        widths.append(args[1].shape[1])
        if widths[-1] > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(self, *args, **options)

    monkeypatch.setattr(Kernel, "__call__", cramped)
    room, boosts = 20, np.linspace(0, 3, 150)
    np.testing.assert_allclose(
        jm.sweep(Decay(), {"boost": boosts})["A"], 1000 * np.exp(-1 - boosts / 4), 1e-6
    )
    assert list(dict.fromkeys(widths)) == [64, 32, 16]
    room = 0
    with pytest.raises(MemoryError, match="even one point"):
        jm.sweep(Decay(), {"boost": boosts})


def test_float32_is_within_a_thousandth_on_the_whole_study(paper):
    double, single = (
        jm.sweep(paper.set({"solver.precision": each}), outcomes="incidence")
        .drop_vars("status")
        .to_dataarray()
        for each in ("float64", "float32")
    )
    error = np.abs(single.values / double.values - 1)
    assert np.median(error) > 1e-9
    assert error.max() < 1e-3


@pytest.mark.skipif(sys.platform == "win32", reason="needs a shell script")
def test_devices_warns_of_a_card_that_jax_cannot_see(cli, tmp_path, monkeypatch):
    if jax.default_backend() != "cpu":
        pytest.skip("JAX sees a card")
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: a mock'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    status, said, errors = cli("devices")
    assert (status, "float64" in said, "JAX cannot see it" in errors) == (0, True, True)


@pytest.mark.slow
def test_benchmark_prints_a_table(cli):
    rows = [line.split(" | ") for line in cli("benchmark")[1].splitlines() if "10,100" in line]
    assert [float(row[-1].strip(" |")) < 1e-3 for row in rows] == [True] * 3


def test_a_model_shows_as_a_table(assembly):
    model = assembly.set({"patches": ["<b>", "x"], "biting_rate": [16, 12]})
    assert re.search(r"biting_rate +16, 12 +bites a person", repr(model))
    assert "&lt;b&gt;, x" in model._repr_html_()
