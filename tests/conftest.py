import gc
import os
from pathlib import Path

import pandas as pd
import pytest

import jaxmal as jm
from jaxmal.cli.main import main
from jaxmal.engine.backends.kernel import forget_kernels, share_of_memory_maps

# Tracing makes millions of lasting objects, which each collection would go through.
gc.set_threshold(200_000)


@pytest.fixture(scope="session", autouse=True)
def cache_of_this_run(tmp_path_factory):
    """Workers and their subprocesses share kernels, and leave the user's own cache alone."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(shared / "cache"))
        for name in ("JAXMAL_CACHE", "JAXMAL_OPTIMISE"):
            patch.delenv(name, raising=False)
        yield


@pytest.fixture(autouse=True)
def room_to_compile():
    """jaxmal frees its own kernels when it must, but the tests' uses of `jit` pile up too."""
    if share_of_memory_maps() > 0.35:
        forget_kernels()


@pytest.fixture(scope="session")
def reference():
    return lambda name: pd.read_csv(Path(__file__).parent / "reference" / f"{name}.csv")


@pytest.fixture(scope="session")
def paper():
    return jm.load("assembly-2021")


@pytest.fixture(scope="session")
def assembly():
    return jm.load("assembly")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder; give its exit status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(command, *more):
        with pytest.raises(SystemExit) as stopped:
            main([*command.split(), *map(str, more)])
        return stopped.value.code, *capsys.readouterr()

    return run
