"""The README's commands, through the installed program and in an empty folder."""

import shutil
import subprocess
import sysconfig

import numpy as np
import pytest
from test_docs import ROOT, commands

import jaxmal as jm


@pytest.mark.slow
def test_they_run_tuned_and_give_the_authors_numbers(tmp_path, reference):
    program = shutil.which("jaxmal", path=sysconfig.get_path("scripts"))
    listed = [arguments for arguments, *_ in commands(ROOT / "README.md")]
    for arguments in [*listed, ["equilibrium", "griffin"]]:
        done = subprocess.run([program, *arguments], cwd=tmp_path, capture_output=True, text=True)
        # A kernel that fell back to the plain back end would give a warning.
        assert (done.returncode, "Warning" in done.stderr) == (0, False), (arguments, done.stderr)
    study = jm.open_result(tmp_path / "results" / "sweep.nc")
    assert study["status"].size == 303_000
    assert (study["status"] == "ok").all()
    points = reference("assembly_2021_points").merge(
        jm.to_table(study).round(dict.fromkeys(study.dims, 9)), on=list(study.dims)
    )
    is_usual = points.filter(like="population").eq(5000).all(axis=1)
    points = points[is_usual & (points["biting_rate.patch1"] == 16)]
    assert len(points) >= 10
    for name in ("incidence.patch1", "incidence.patch2"):
        np.testing.assert_allclose(points[f"{name}_y"], points[f"{name}_x"], rtol=1e-4)
