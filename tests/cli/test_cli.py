"""The commands, their files, and their answers to bad input."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
import xarray as xr
from toys import Decay

import jaxmal as jm
from jaxmal.cli.main import app


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def imported_by(*commands):
    """What the commands print in a new process, and the packages that they import."""
    code = f"""
import sys
from jaxmal.cli.main import main
for command in {commands!r}:
    try:
        sys.argv[1:] = command.split()
        main()
    except SystemExit as stop:
        assert not stop.code, command
assert all(sys.modules.values()), "An import is blocked."
print(*sys.modules)
"""
    *said, modules = python(code).stdout.splitlines()
    return "\n".join(said), set(modules.split())


def test_help_and_list_import_nothing_large():
    names = list(typer.main.get_command(app).commands)
    said, modules = imported_by("--help", "--version", "list", *(f"{c} --help" for c in names))
    assert all(text in said for text in ("assembly-2021 ", "--solve-for", "--horizon"))
    assert not modules & {"jax", "numpy", "pandas"}


def test_help_names_no_python_type_and_has_an_example_that_parses(cli):
    commands = typer.main.get_command(app).commands
    for name, command in commands.items():
        said = " ".join(cli(f"{name} --help")[1].split())
        assert not re.search(r"<(bool|str|int|float|path)", said), name
        example = said.partition(f"Example: jaxmal {name}")[2].partition(">")[0]
        assert "Example: jaxmal" in said and command.make_context(name, example.split())


def test_the_example_files_can_be_read_and_replace_nothing(cli):
    assert cli("example")[0] == cli("example")[0] == 0
    assert jm.read_cases("cases.csv").groupby("place").size().tolist() == [48] * 4
    Path("cases.csv").write_text("mine")
    assert (cli("example")[0], Path("cases.csv").read_text()) == (2, "mine")


def test_commands_answer_in_words(cli):
    Path("s.toml").write_text('model = "Decay"\nparameters.boost = 0')
    moved, rate = 1000 * (1 - np.exp(-1)), np.log(2) / 2
    assert f"From 0 to 2 there are {moved:.0f} moved." in cli("simulate s.toml --compartments")[1]
    assert Path("results/compartments.png").exists()
    said = cli("threshold s.toml --solve-for rate --outcome A --level 500")[1]
    assert f"rate has to be at least {rate:.6g}.\nWrote" in said
    said = cli("sweep s.toml --vary rate=0,0.5 --vary lasts=0.125,0.25")[1]
    assert "A is from 368 to 1,000. No outcome changes with lasts." in said


def test_data_does_not_import_jax(tmp_path):
    (tmp_path / "cases.csv").write_text("month,cases\n2020-01,3\n2020-02,4\n")
    said, modules = imported_by(f"data {tmp_path / 'cases.csv'}")
    assert "2020-02-01,2020-03-01" in said
    assert not modules & {"jax", "xarray", "scipy", "matplotlib"}


def test_show_imports_no_tables_or_plots():
    said, modules = imported_by("show assembly")
    assert "biting_rate" in said
    assert not modules & {"pandas", "xarray", "scipy", "matplotlib", "diffrax"}


@pytest.mark.slow
def test_everyday_commands_import_only_what_they_use(tmp_path):
    question = f"assembly --outcome incidence.patch1 --out {tmp_path}"
    _, modules = imported_by(
        f"simulate assembly --out {tmp_path}",
        f"threshold {question} --solve-for mda.coverage",
        f"sensitivity {question} --parameter connectedness",
    )
    assert len(list(tmp_path.glob("*.png"))) == 3
    unused = "dask distributed diffrax optax optimistix scipy zarr openpyxl matplotlib.pyplot"
    # Wherever Dask is installed, some versions of xarray import it, and with it SciPy.
    code = "import io, sys, xarray; xarray.DataArray([1.0]).sum().to_netcdf(io.BytesIO(), "
    code += "engine='h5netcdf'); print(*sys.modules)"
    assert modules & set(unused.split()) <= set(python(code).stdout.split())


@pytest.mark.slow
def test_the_scheduler_option_still_finds_dask():
    pytest.importorskip("distributed")
    command = [sys.executable, "-m", "jaxmal", "sweep", "assembly", "--scheduler=no://address"]
    assert (
        "no Dask scheduler answers"
        in subprocess.run(command, capture_output=True, text=True).stderr
    )


def test_a_saved_figure_is_drawn_once_and_looks_as_it_does_in_a_notebook(tmp_path, monkeypatch):
    from matplotlib.axes import Axes
    from matplotlib.image import imread

    result, drawn, draw = jm.sweep(Decay(), {"rate": [1, 2]}), [], Axes.draw
    jm.plot(result).savefig(tmp_path / "plain.png")
    monkeypatch.setattr(Axes, "draw", lambda axes, on: drawn.append(axes) or draw(axes, on))
    (file,) = jm.save(result, tmp_path, formats="png")
    assert len(drawn) == len(set(drawn)) > 0
    np.testing.assert_array_equal(imread(file), imread(tmp_path / "plain.png"))


@pytest.mark.slow
def test_import_beside_a_running_jax_changes_only_the_precision():
    code = """
import os; os.environ.pop("JAX_ENABLE_X64", None)
import jax; jax.numpy.ones(2).sum()
before, environment = dict(jax.config.values), dict(os.environ)
import jaxmal as jm
result = jm.sweep(jm.load("assembly-2021"), {"mda.coverage.patch2": [0.64]})
print([k for k in before if before[k] != jax.config.values[k]], environment == dict(os.environ))
print(round(result["incidence.patch2"].item(), 4))
"""
    assert python(code).stdout.split() == ["['jax_enable_x64']", "True", "1.1696"]


def test_list(cli):
    assert "assembly-2021 " in cli("list")[1]


@pytest.mark.slow
def test_show_edit_and_simulate(cli):
    text = cli("show assembly --set mda.coverage.patch2=0.3")[1]
    Path("mine.toml").write_text(text.replace("population = 5000.0", "population = 700"))
    assert cli("simulate mine.toml --out run")[0] == 0
    table = pd.read_csv("run/trajectory.csv")
    assert list(table.columns[:4]) == ["time", "patch", "S", "IC"]
    assert (len(table), table["population"][0]) == (193 * 2, 700)
    stored = jm.open_result("run/trajectory.nc")
    np.testing.assert_allclose(stored["IA"].values.ravel(), table["IA"], rtol=1e-12)
    assert stored.attrs["jaxmal_version"] == jm.__version__
    assert jm.from_toml(stored.attrs["scenario"]).get("mda.coverage.patch2") == 0.3
    assert Path("run/trajectory.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_points_keep_their_order(cli):
    Path("p.csv").write_text("Connectedness;mda.coverage.patch2\n1;0,64\n0;0,77\n1;0,64\n")
    assert cli("sweep assembly-2021 --points p.csv")[0] == 0
    table = pd.read_csv("results/sweep.csv")
    assert list(table.columns[:3]) == ["connectedness", "mda.coverage.patch2", "incidence.patch1"]
    assert list(table["incidence.patch2"]) == pytest.approx([1.169572, 1.009855, 1.169572], 1e-4)
    assert xr.load_dataset("results/sweep.nc")["status"].values.tolist() == ["ok"] * 3


@pytest.mark.slow
def test_points_with_labels_and_dates(cli):
    Path("p.csv").write_text("mda.start,Label\n2018-03-15,=São José\n2018-01-01,007\n", "utf-8")
    assert cli("sweep assembly --points p.csv")[0] == 0
    table = pd.read_csv("results/sweep.csv", dtype={"label": str}).iloc[:, :2]
    assert table.to_dict("list") == {"label": ["'=São José", "007"], "mda.start": [2018.2, 2018]}
    result = jm.open_result("results/sweep.nc")
    ticks = jm.plot(result).axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["=São José", "007"]


def test_a_number_that_a_spreadsheet_made_a_date_is_refused(cli):
    pd.DataFrame({"biting_rate": [pd.Timestamp(2026, 5, 12)]}).to_excel("p.xlsx", index=False)
    status, _, errors = cli("sweep assembly --points p.xlsx")
    assert (status, "biting_rate is given dates" in errors) == (2, True)


def test_set_holds_an_axis_of_the_scenarios_own_sweep(cli):
    Path("s.toml").write_text('model = "Decay"\n[sweep]\nrate = "0:1:3"\nboost = [0, 1]')
    assert cli("sweep s.toml --set boost=4")[0] == 0
    table = pd.read_csv("results/sweep.csv")
    assert list(table["A"]) == pytest.approx(1000 * np.exp([-1, -2, -3]))


@pytest.mark.slow
def test_failed_points_are_written_and_exit_with_1(cli):
    status, _, errors = cli("sweep assembly --vary treatment.protection_days=10,30")
    assert (status, errors.count("1 of 2 points failed")) == (1, 1)
    assert pd.read_csv("results/sweep.csv")["incidence.patch1"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulate asembly", "Did you mean 'assembly'"),
        ("simulate assembly --set mda.coverge=0.5", "Did you mean 'mda.coverage'"),
        ("simulate assembly --set mda.coverage=80", "give 0.8"),
        ("simulate assembly --set mda.coverage=1", "0.999"),
        ("simulate assembly --set biting_rate.patch1=80%", "no proportion"),
        ("simulate assembly --set biting_rate=80%,16", "no proportion"),
        ("sweep assembly --vary mda.start=43282", "count of days"),
        ("simulate assembly --set mda.start=[2018,43282]", "count of days"),
        ("sweep assembly --vary population=5000,2027-01-05", "is no date"),
        ("simulate assembly --set biting_rate=-3", "negative"),
        ("simulate assembly --set biting_rate=nan", "is nan"),
        ("simulate assembly --set biting_rate=16,5", "Write 16.5"),
        ("simulate assembly --set biting_rate", "PATH=VALUE"),
        ("simulate assembly --set end=1e9", "Times are in years"),
        ("sweep assembly --vary connectedness=0:1", "START:STOP:COUNT"),
        ("sweep assembly --vary mda.coverage=0:1:11", "0.999"),
        ("sweep assembly --vary end=2020,2021", "is a setting"),
        ("sweep assembly --vary biting_rate=1,2 --vary biting_rate.patch1=3", "same number"),
        ("sweep assembly --vary biting_rate=1:2:99999 --vary connectedness=0:1:9999", "limit"),
        ("simulate assembly --replicates 1000000000 --seed 1", "from 1 to 1,000,000"),
        (
            "sensitivity griffin --outcome prevalence --range eir=1:2 --range treated=0:1 --samples 1048576",
            "too many",
        ),
        ("compare assembly", "nothing to compare"),
        ("sweep assembly --points none.csv", "none.csv"),
        ("sweep assembly --outcome incidense", "Did you mean 'incidence'"),
    ],
)
def test_bad_input_gets_status_2_and_one_message(cli, command, message):
    status, _, errors = cli(command)
    assert (status, errors.count("\n")) == (2, 1)
    assert message in errors
    assert not Path("results").exists()


def test_a_failed_write_leaves_earlier_results_whole(tmp_path, monkeypatch):
    jm.save(jm.sweep(Decay(), {"rate": [1, 2]}), tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}

    def full_disk(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr("jaxmal.report.style.Picture.savefig", full_disk)
    with pytest.raises(OSError, match="No space"):
        jm.save(jm.sweep(Decay(), {"rate": [3, 4]}), tmp_path)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_place_names_stay_text(tmp_path):
    model = Decay(patches=("=1+1", "a/b, $\\x$"))
    jm.save(jm.simulate(model), tmp_path)
    assert list(pd.read_csv(tmp_path / "trajectory.csv")["patch"][:2]) == ["'=1+1", "a/b, $\\x$"]
    result = jm.sweep(model, {"rate": [1, 2], "boost": [1, 2]})
    jm.save(result, tmp_path)
    xr.testing.assert_identical(jm.open_result(tmp_path / "sweep.nc"), result)


@pytest.mark.slow
def test_dates_in_an_axis_and_an_interval(cli):
    assert cli("sweep assembly --vary mda.start=2018-01-01:2018-03-15:2")[0] == 0
    assert pd.read_csv("results/sweep.csv")["mda.start"].tolist() == [2018, 2018.2]
    _, said, _ = cli(
        "threshold assembly --solve-for mda.start --outcome incidence.patch1 "
        "--between 2018-01-01:2018-03-15"
    )
    assert "from 2018 to 2018.2" in said
