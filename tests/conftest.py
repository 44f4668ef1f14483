import gc
import os
from pathlib import Path

import pandas as pd
import pytest

import jaxmal as jm
from jaxmal.cli.main import main
from jaxmal.engine.backends.kernel import forget_kernels, share_of_memory_maps

# Tests neither read nor fill the cache of whoever runs them.
os.environ["JAXMAL_CACHE"] = "off"
# Tracing makes millions of lasting objects, which each collection would go through.
gc.set_threshold(200_000)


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
