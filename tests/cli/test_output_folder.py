"""Commands write over no input and no edited file, and leave nothing stale or half written."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from toys import Decay

import jaxmal as jm
from jaxmal.io.inputs import note_input, noting_inputs
from jaxmal.io.options_file import usual_options
from jaxmal.io.output_folder import OutputFolder
from jaxmal.io.results import files_of

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and limits")
SWEEP = "sweep s.toml --vary rate=1,2"


def contents(folder="results"):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


def shown(folder="results"):
    return sorted(name for name in os.listdir(folder) if not name.startswith(".jaxmal-"))


@pytest.fixture(autouse=True)
def scenario(cli):
    jm.save_scenario(Decay(), "s.toml")


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("forecast --horizon 3 --data {}", "forecast.csv"),
        ("allocate --budget 5 --districts {}", "plan.csv"),
        ("fit district --free contact_rate --data {}", "estimates.csv"),
        ("fit {} --free rate --data cases.csv", "estimates.toml"),
        ("optimise {}", "plan.toml"),
        ("sweep s.toml --points {}", "sweep.csv"),
        ("threshold s.toml --solve-for rate --outcome A --points {}", "threshold.csv"),
        ("equilibrium griffin --districts {}", "eir.csv"),
        ("equilibrium griffin --points {}", "equilibrium.csv"),
    ],
)
def test_an_input_with_the_name_of_a_result_is_refused_before_any_work(cli, command, name):
    shutil.copy("s.toml", name)
    before = contents(".")
    status, _, errors = cli(command.format(name), "--out", Path.cwd())
    assert (status, f"{name} is an input" in errors, contents(".")) == (2, True, before)


def test_an_earlier_result_that_is_now_an_input_is_kept_also_behind_a_link(cli):
    assert cli(SWEEP)[0] == 0
    before = contents()
    os.link("results/sweep.csv", "points.csv")
    status, _, errors = cli("sweep s.toml --points points.csv")
    assert (status, "is an input" in errors, contents()) == (2, True, before)


def test_a_table_that_a_scenario_reads_is_an_input(cli):
    Path("trajectory.csv").write_text("time,failure\n2000,0.1\n2050,0.2\n")
    Path("t.toml").write_text(
        'format = 2\nbased_on = "assembly"\nparameters.treatment.failure.file = "trajectory.csv"'
    )
    status, _, errors = cli("simulate t.toml --out .")
    assert (status, "trajectory.csv is an input" in errors) == (2, True)


@pytest.mark.parametrize("name", ["sweep.csv", "sweep.nc", "sweep.png"])
def test_an_edited_result_is_kept(cli, name):
    assert cli(SWEEP)[0] == cli(SWEEP + ",3")[0] == 0
    with Path("results", name).open("ab") as file:
        file.write(b"my note")
    before = contents()
    status, _, errors = cli(SWEEP)
    assert (status, f"{name} was edited" in errors, contents()) == (2, True, before)


def test_the_files_of_save_or_of_an_earlier_release_are_replaced_unless_edited(cli):
    def save(*rates):
        jm.save(jm.sweep(Decay(), {"rate": list(rates)}), "results")

    save(3, 4)
    assert os.listdir("results").count(".jaxmal-sweep.sha256") == 0
    Path("results/sweep.csv").write_text("rate,mine\n3,1\n")
    assert cli(SWEEP)[0] == 2
    for rates in ((3, 4), (5, 6)):
        save(*rates)
        assert cli(SWEEP)[0] == 0
        assert jm.open_result("results/sweep.nc")["rate"].values.tolist() == [1, 2]


def test_only_a_commands_own_unchanged_files_go_when_stale(cli):
    assert cli("simulate s.toml --compartments")[0] == cli(SWEEP)[0] == 0
    Path("results/trajectory_2.png").write_text("mine")
    before = shown()
    assert cli("simulate s.toml")[0] == 0
    assert set(before) - set(shown()) == {"compartments.png"}
    cli("simulate s.toml --compartments")
    Path("results/compartments.png").write_text("mine")
    status, _, errors = cli("simulate s.toml")
    assert (status, "compartments.png is from an earlier run" in errors) == (0, True)
    assert shown() == before


def synthetic(kind, *tables, **attributes):
    variables = {name: ("place", np.ones(2), {"table": name}) for name in tables}
    attributes |= {"kind": kind, "result_format": 1}
    return xr.Dataset({"count": ("place", np.arange(2.0)), **variables}, attrs=attributes)


def write(result):
    OutputFolder(Path("results"), result.kind).write(result, formats=["csv", "nc"])


@pytest.mark.parametrize("is_listed", [True, False])
def test_a_forecast_without_a_backtest_removes_the_earlier_one(is_listed):
    write(synthetic("forecast", "backtest"))
    if not is_listed:
        Path("results/.jaxmal-forecast.sha256").unlink()
    Path("results/forecast_2024.csv").write_text("mine")
    write(synthetic("forecast"))
    assert shown() == ["forecast.csv", "forecast.nc", "forecast_2024.csv"]


def test_every_page_of_a_forecast_is_among_its_files():
    result = synthetic("forecast").reindex(place=range(2)).pad(place=(0, 40))
    assert "forecast_2.png" in files_of(result, formats=["png"])


def test_results_whose_way_is_found_barred_at_the_end_are_not_lost():
    Path("results").mkdir()
    Path("results/forecast_backtest.csv").write_text("mine")
    with pytest.raises(jm.InputError, match=r"new results are in results.forecast-2"):
        write(synthetic("forecast", "backtest"))
    assert shown() == ["forecast-2", "forecast_backtest.csv"]
    assert Path("results/forecast_backtest.csv").read_text() == "mine"
    assert len(shown("results/forecast-2")) == 3


@pytest.mark.parametrize("by_command", [True, False])
def test_edited_options_outlive_every_later_plan(by_command):
    def allocate(options):
        result = synthetic("allocation", options=options)
        if by_command:
            return OutputFolder(Path("results"), "allocation").write(result, formats=["toml"])
        return jm.save(result, "results", formats="toml")

    file, edited = Path("results/options.toml"), usual_options() + "# my prices\n"
    assert allocate(usual_options()) == allocate(usual_options()) == [file]
    file.write_bytes(saved := edited.replace("\n", "\r\n").encode("utf-8-sig"))
    with noting_inputs():
        note_input(file)
        assert allocate(edited) == []
    with pytest.warns(jm.ResultWarning, match="does not use it"):
        (used,) = allocate(usual_options())
    assert (file.read_bytes(), used.read_text("utf-8")) == (saved, usual_options())


SAVING = """
import os, resource, sys, numpy as np, xarray as xr, jaxmal as jm
from jaxmal.io import atomic, results
result = xr.Dataset({"x": ("point", np.zeros(3000))}, attrs={"kind": "sweep", "result_format": 1})
def save():
    jm.save(result, ".", formats=["csv", "nc"])
"""


def in_a_process(code):
    Path("results").mkdir()
    for name in ("sweep.csv", "sweep.nc"):
        Path("results", name).write_text("earlier")
    command = [sys.executable, "-c", SAVING + code]
    return subprocess.run(command, cwd="results", capture_output=True, text=True)


@posix
def test_a_write_that_fails_within_the_netcdf_file_is_an_error_and_no_crash():
    done = in_a_process("resource.setrlimit(resource.RLIMIT_FSIZE, (15_000, 15_000)); save()")
    assert (done.returncode, "File too large: 'sweep.nc'" in done.stderr) == (1, True)
    assert contents() == {"sweep.csv": b"earlier", "sweep.nc": b"earlier"}


@posix
@pytest.mark.parametrize("during", ["results._write_netcdf", "atomic._move"])
def test_sigterm_leaves_all_the_old_files_or_all_the_new_and_nothing_else(during):
    code = f"usual = {during}\n{during} = lambda *a: (os.kill(os.getpid(), 15), usual(*a))\nsave()"
    assert in_a_process(code).returncode == -signal.SIGTERM
    are_earlier = {name: content == b"earlier" for name, content in contents().items()}
    assert are_earlier == dict.fromkeys(["sweep.csv", "sweep.nc"], "netcdf" in during)
