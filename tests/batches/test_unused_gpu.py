"""The warning of a GPU that is present and unused."""

import sys
import warnings

import jax
import pytest
from toys import Decay

import jaxmal as jm
from jaxmal.batches.unused_gpu import warn_of_unused_gpu

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="needs a shell script"),
    pytest.mark.filterwarnings("always:An NVIDIA GPU"),
]


@pytest.fixture(autouse=True)
def gpu(tmp_path, monkeypatch):
    if jax.default_backend() != "cpu":
        pytest.skip("JAX sees a GPU")
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: a mock'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    chosen = {name: jax.config.values[name] for name in ("jax_platforms", "jax_platform_name")}
    for name in chosen:
        jax.config.update(name, "")
    warn_of_unused_gpu.cache_clear()
    yield
    for name, value in chosen.items():
        jax.config.update(name, value)


def warnings_of_two_runs():
    with warnings.catch_warnings(record=True) as caught:
        jm.simulate(Decay())
        jm.sweep(Decay(), {"rate": [1, 2]})
    return [str(each.message) for each in caught]


def test_the_library_warns_once_with_the_remedy():
    (said,) = warnings_of_two_runs()
    assert f'pip install "jax[cuda12]=={jax.__version__}"' in said


@pytest.mark.parametrize("command", ["devices", "simulate s.toml", "sweep s.toml --vary rate=1,2"])
def test_a_command_warns_once(cli, command):
    jm.save_scenario(Decay(), "s.toml")
    status, _, errors = cli(command)
    assert (status, errors.count("Warning: An NVIDIA GPU is present")) == (0, 1)


@pytest.mark.parametrize("name", ["jax_platforms", "jax_platform_name"])
def test_choosing_the_cpu_gets_no_warning(name):
    jax.config.update(name, "cpu")
    assert not warnings_of_two_runs()


@pytest.mark.parametrize("visible", ["", "-1"])
def test_hiding_the_gpu_gets_no_warning(monkeypatch, visible):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert not warnings_of_two_runs()


def test_a_gpu_in_use_gets_no_warning(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with warnings.catch_warnings(action="error"):
        warn_of_unused_gpu()
