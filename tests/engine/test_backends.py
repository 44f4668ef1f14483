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
from jaxmal.analysis.crossing import Question, flat_crossing
from jaxmal.batches.axes import axis_values
from jaxmal.batches.gradients import gradient_methods
from jaxmal.batches.retries import at_point
from jaxmal.batches.sweeping import _Attempt
from jaxmal.batches.workers import chunk_width
from jaxmal.engine.backends import cpu, kernel
from jaxmal.engine.backends.executables import jitted
from jaxmal.engine.backends.kernel import Kernel, Partial, compiled
from jaxmal.engine.methods import fallback_methods
from jaxmal.engine.readouts import Outcomes
from jaxmal.inference.posing import Options, pose
from jaxmal.inference.predictor import Layout, derivatives_at
from jaxmal.tracing.reach import reach

OUTCOME, PATHS = "incidence.patch2", ("connectedness",)


def kernel_and_arguments(name, model):
    method = next(fallback_methods(model, 1, "forward" * (name == "likelihood")))
    if name == "sweep":
        attempt = _Attempt(model, PATHS, Outcomes((OUTCOME,)), method, 8, 8)
        points = np.linspace(0, 1, 8)[None], np.zeros(8, int)
        return attempt.kernel(None), (attempt.no_history, np.array([0, 10**6]), *points)
    if name == "threshold":
        question = Question("mda.coverage", OUTCOME, 1, reach(model, "mda.coverage"))
        task, columns = (Partial(flat_crossing, (question,)), PATHS), 4
    else:
        data = pd.DataFrame({"start": [2018], "end": [2019], "count": [9]})
        layout = Layout(
            pose(model, [data], Options(PATHS))[0][0].posterior.problem.readout, PATHS, ()
        )
        task, columns = (Partial(derivatives_at, (layout, (0,), 1)), ()), 2
    return compiled(Partial(at_point, (*task, method)), model, method, 1), (np.ones((columns, 8)),)


def lowered_for_a_cpu(name, model):
    kernel, arguments = kernel_and_arguments(name, model)
    return jitted(kernel.func.program, cpu).lower(*kernel.args, *arguments)


def assert_tuned(name, model):
    assert "xla_cpu_small_call" in lowered_for_a_cpu(name, model).as_text()


@pytest.mark.slow
def test_xla_keeps_the_loops_of_a_solve_within_its_routine(paper):
    program = lowered_for_a_cpu("sweep", paper).compile().as_text()
    entry = program[program.index("\nENTRY") :]
    # Were the mark ignored, XLA would inline the call, and the loop would be a task of the entry.
    assert " while(" in program
    assert " while(" not in entry


@pytest.mark.parametrize("name", ["sweep", "threshold", "likelihood"])
def test_kernels_are_one_routine_on_a_cpu(paper, name):
    assert_tuned(name, paper)


def test_this_xla_has_every_option():
    negated = jax.jit(
        lambda x: -x, compiler_options={**cpu._OPTIONS, cpu._IN_PLACE: True, **cpu._BRIEF}
    )
    assert negated(1.0) == -1


def test_a_fused_kernel_may_ignore_its_arguments():
    assert compiled(lambda *_: jax.numpy.ones(2), Decay())(np.zeros(3)).tolist() == [1, 1]
    doubled = compiled(lambda _, x, y: 2 * x, Decay(), mapped=2)
    assert doubled(np.ones(2), np.ones((0, 2))).tolist() == [2, 2]


@pytest.mark.slow
def test_four_devices_equal_one():
    code = """
import jax, numpy as np, jaxmal as jm
from inference.test_fit import FREE, Sis, counts
from toys import Decay
from jaxmal.engine.backends.kernel import Kernel
used, call = set(), Kernel.__call__
def watched(*args, **options):
    result = call(*args, **options)
    used.update(*(leaf.devices() for leaf in jax.tree.leaves(result)))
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
        cwd=Path(__file__).parents[1],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == ["4", "4"], done.stderr
    assert done.returncode == 0, done.stderr


def test_chunks_follow_the_devices_memory(assembly):
    def width(gigabytes, points=10**7, model=assembly, method=None):
        gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 1e9})
        return chunk_width(model, points, gpu, method)

    assert width(16) == 4 * width(4) > width(16, model=jm.load("mpumalanga"))
    assert width(16, points=100) == 128
    # A gradient of `assembly` compiles to 1.16 MB a point.
    assert 2e9 < 1.16e6 * width(16, method=gradient_methods(assembly)[0]) < 12e9


@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError])
def test_chunks_halve_when_memory_runs_out(monkeypatch, kind):
    call, widths = Kernel.__call__, []

    def cramped(self, *args, **options):
        # The sweep's own kernel, and not the small one that finds what is shared.
        if len(args) > 2 and (widths.append(args[-1].shape[-1]) or widths[-1] > room):
            raise kind("RESOURCE_EXHAUSTED: Out of memory")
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_benchmark_prints_a_table_and_fails_a_card_that_differs_from_the_cpu(cli, monkeypatch):
    sweep = jm.sweep

    def askew(model, grid, devices=None, **options):
        few = {path: list(axis_values(path, axis)[::25]) for path, axis in grid.items()}
        result = sweep(model, few, devices=devices, **options).drop_vars("status")
        return result * (1 if devices else 1 + 1e-6)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jm, "sweep", askew)
    monkeypatch.setattr(jm, "threshold", lambda *_, **__: None)
    status, said, errors = cli("benchmark")
    rows = [
        line.split(" | ") for line in said.splitlines() if re.match(r"\|.*(10,100 p|Diffrax)", line)
    ]
    assert [float(row[-1].strip(" |")) < 1e-3 for row in rows] == [True] * 5
    assert (status, "by at most 1e-06" in said, "more than rounding" in errors) == (1, True, True)


def test_a_model_shows_as_a_table(assembly):
    model = assembly.set({"patches": ["<b>", "x"], "biting_rate": [16, 12]})
    assert re.search(r"biting_rate +16, 12 +bites a person", repr(model))
    assert "&lt;b&gt;, x" in model._repr_html_()


@pytest.mark.skipif(sys.platform != "linux", reason="The limit is Linux's.")
def test_kernels_are_freed_before_memory_maps_run_out(monkeypatch):
    used = kernel.share_of_memory_maps

    def run(power):
        assert compiled(lambda _, x: x**power, Decay())(np.float64(2)) == 2**power

    for power in range(10):
        run(power)
    crowded = used()
    monkeypatch.setattr(kernel, "share_of_memory_maps", lambda: 0.6)
    run(10)
    assert 0 < used() < crowded
