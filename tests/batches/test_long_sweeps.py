"""Stores that outlive a kill or a full disk, and sweeps on a Dask cluster."""

import errno
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from toys import Decay

import jaxmal as jm
from jaxmal.batches import blocks
from jaxmal.batches.store import Memory, delete_store
from jaxmal.io.results import files_of

LIST = ".jaxmal-sweep.sha256"
GRID = {"rate": "0:1:30", "boost": "0:3:100"}


@pytest.fixture
def solved(monkeypatch):
    """Small blocks, and a list of the size of each that is solved."""
    sizes, solve = [], blocks.solve_batch
    monkeypatch.setattr(blocks, "_MOST", 256)
    monkeypatch.setattr(
        blocks, "solve_batch", lambda *given: sizes.append(len(given[2])) or solve(*given)
    )
    return sizes


def assert_exact(result):
    exact = 1000 * np.exp(-2 * result["rate"] - result["boost"] / 4)
    np.testing.assert_allclose(result["A"], exact, rtol=1e-6)


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.slow
def test_after_ctrl_c_and_a_kill_the_same_command_gives_the_same_result(cli, solved):
    Path("s.toml").write_text('model = "Decay"\n[sweep]\nrate = "0:1:300"\nboost = "0:3:100"')
    code = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r}); import toys\n"
    code += "from jaxmal.batches import blocks; blocks._MOST = 256\n"
    code += "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    code += "from jaxmal.cli.main import main; main(['sweep', 's.toml'])"
    finished = 0
    for how in (signal.SIGINT, signal.SIGKILL):
        with subprocess.Popen([sys.executable, "-c", code]) as process:
            while (
                process.poll() is None
                and len(list(Path("results/sweep.zarr/status/c").glob("*"))) < finished + 4
            ):
                time.sleep(0.002)
            process.send_signal(how)
        assert process.returncode != 0
        now = int((jm.open_result("results/sweep.zarr")["status"] == "ok").sum()) // 200
        assert finished + 3 <= now < 150
        finished = now
    status, _, errors = cli("sweep s.toml --set people=5")
    assert (status, "another scenario" in errors) == (2, True)
    assert cli("sweep s.toml")[0] == 0
    # One more solve confirms what the store holds.
    assert len(solved) == 150 - finished + 1
    assert not Path("results/sweep.zarr").exists()
    xr.testing.assert_identical(jm.open_result("results/sweep.nc"), jm.sweep(jm.load("s.toml")))


def test_a_store_keeps_the_labels_of_its_points(tmp_path):
    points = {"label": ["São José", None, 7], "rate": [1, 2, 3]}
    for _ in range(2):
        stored = jm.sweep(Decay(), points=points, store=tmp_path / "s")
        xr.testing.assert_identical(stored, jm.sweep(Decay(), points=points))
    assert jm.open_result(tmp_path / "s")["label"].values.tolist() == ["São José", "", "7"]
    for other in ({"rate": [1, 2, 3]}, points | {"label": ["a", "b", "c"]}):
        with pytest.raises(jm.InputError, match="other points"):
            jm.sweep(Decay(), points=other, store=tmp_path / "s")


def test_a_full_disk_loses_no_finished_block(tmp_path, solved, monkeypatch):
    import zarr

    write = zarr.Array.__setitem__

    def filling(array, box, values):
        if len(solved) == 5 and array.name.endswith("status"):
            raise OSError(28, "No space left on device")
        write(array, box, values)

    monkeypatch.setattr(zarr.Array, "__setitem__", filling)
    with pytest.raises(OSError, match="No space"):
        jm.sweep(Decay(), GRID, store=tmp_path)
    partial = jm.open_result(tmp_path)
    assert (partial["status"] == "ok").sum() == 4 * 200 == partial["A"].count()
    assert_exact(jm.sweep(Decay(), GRID, store=tmp_path))
    assert len(solved) == 15 + 2


@pytest.mark.parametrize("damage", ["lost", "empty", "cut", "flipped"])
@pytest.mark.parametrize("array", ["A", "status"])
def test_a_damaged_block_is_pending_and_is_solved_again(tmp_path, solved, array, damage):
    jm.sweep(Decay(), GRID, store=tmp_path)
    file = tmp_path / array / "c" / "3" / "0"
    whole = file.read_bytes()
    file.unlink()
    if damage != "lost":
        left = {"empty": b"", "cut": whole[:-9], "flipped": bytes([whole[0] ^ 2]) + whole[1:]}
        file.write_bytes(left[damage])
    opened = jm.open_result(tmp_path)
    assert (opened["status"] == "pending").sum() == 200 == opened["moved"].isnull().sum()
    assert opened.attrs["failed"] == 200
    assert_exact(jm.sweep(Decay(), GRID, store=tmp_path))
    assert solved[15:] == [256, 200]


@pytest.mark.filterwarnings("ignore:Object at A")
@pytest.mark.parametrize("lost", ["rate/c/0", "A/zarr.json"])
def test_a_store_that_lost_its_points_or_an_outcome_is_refused(tmp_path, lost):
    jm.sweep(Decay(), points={"rate": [1, 2, 3]}, store=tmp_path)
    (tmp_path / lost).unlink()
    with pytest.raises(jm.InputError, match="has lost files"):
        jm.open_result(tmp_path)


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize("code", ["EPERM", "ENOTSUP", "ENOSYS"])
def test_a_sweep_resumes_and_is_saved_on_a_mount_that_only_writes_files(
    cli, solved, monkeypatch, code
):
    for name in ("link", "symlink", "chmod", "rename", "replace", "fsync"):
        monkeypatch.setattr(os, name, failing(getattr(errno, code)))
    jm.save_scenario(Decay(), "s.toml")
    command, write = "sweep s.toml --vary rate=0:1:8 --vary boost=0:3:100", Memory.write
    with monkeypatch.context() as cut:
        full = failing(errno.ENOSPC)
        cut.setattr(Memory, "write", lambda *given: (full if solved[2:] else write)(*given))
        assert cli(command)[0] == 1
    assert cli(command)[0] == 0
    assert solved[3:] == [64, 200, 200]
    assert sorted(os.listdir("results")) == [LIST, "sweep.csv", "sweep.nc", "sweep.png"]
    assert_exact(jm.open_result("results/sweep.nc"))


def test_a_netcdf_file_needs_no_lock(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    result = jm.sweep(Decay(), GRID)
    # HDF5 locks from C, where no patch reaches. A lock that is taken fails it as a mount does.
    with (tmp_path / "sweep.nc").open("wb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        files_of(result)["sweep.nc"](tmp_path / "sweep.nc")
        xr.testing.assert_identical(jm.open_result(tmp_path / "sweep.nc"), result)


@pytest.mark.parametrize("during", ["making", "deleting"])
def test_a_store_that_was_cut_off_while_made_or_deleted_is_made_anew(tmp_path, monkeypatch, during):
    with monkeypatch.context() as cut, pytest.raises(OSError, match="Input/output"):
        if during == "making":
            cut.setattr("zarr.Group.create_array", failing(errno.EIO))
        cut.setattr(os, "rmdir", failing(errno.EIO))
        jm.sweep(Decay(), GRID, store=tmp_path)
        delete_store(tmp_path)
    with pytest.raises(jm.InputError, match="was cut off"):
        jm.open_result(tmp_path)
    assert_exact(jm.sweep(Decay(), GRID, store=tmp_path))


def test_a_store_of_anything_else_is_refused(tmp_path):
    points = {"rate": [2, 1, 2], "boost": [0, 1, 3]}
    stored = jm.sweep(Decay(), points=points, store=tmp_path / "s")
    xr.testing.assert_identical(stored, jm.sweep(Decay(), points=points))
    for model, options, message in (
        (Decay(lasts=0.3), {"points": points}, "another scenario"),
        (Decay(), {"points": {**points, "rate": [2, 1, 2.5]}}, "other points"),
        (Decay(), {"points": points, "outcomes": "A"}, "other outcomes"),
    ):
        with pytest.raises(jm.InputError, match=message):
            jm.sweep(model, **options, store=tmp_path / "s")
    with pytest.raises(jm.InputError, match="not a jaxmal sweep store"):
        jm.sweep(Decay(), points=points, store=tmp_path)
    xr.testing.assert_identical(jm.open_result(tmp_path / "s"), stored)


def test_a_large_sweep_stays_in_its_store_and_writes_csv_on_request(cli, solved, monkeypatch):
    for module in ("jaxmal.batches.store", "jaxmal.io.results"):
        monkeypatch.setattr(f"{module}.LARGE", 2000)
    jm.save_scenario(Decay(), "s.toml")
    command = "sweep s.toml --vary rate=0:1:30 --vary boost=0:3:100"
    assert cli(command)[0] == 0
    assert sorted(file.name for file in Path("results").iterdir()) == [
        LIST,
        "sweep.png",
        "sweep.zarr",
    ]
    assert cli(f"{command} --csv")[0] == 0
    assert len(solved) == 15 + 1
    table = pd.read_csv("results/sweep.csv")
    assert len(table) == 3000
    assert_exact(table)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker(cli, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]))
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with warnings.catch_warnings():
        # Dask reports the loss, and its own deprecations.
        warnings.simplefilter("ignore")
        with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
            victim, written, write = cluster.workers[0].process.process, [], Memory.write

            def killing(*given):
                written.append(write(*given))
                if len(written) == 3:
                    os.kill(victim.pid, signal.SIGKILL)

            monkeypatch.setattr(Memory, "write", killing)
            jm.save_scenario(Decay(), "s.toml")
            status = cli(
                "sweep s.toml --vary rate=0:1:100 --vary boost=0:3:100 --scheduler",
                cluster.scheduler_address,
            )[0]
            assert not victim.is_alive()
    assert status == 0
    assert len(written) > 30
    assert_exact(jm.open_result("results/sweep.nc"))
