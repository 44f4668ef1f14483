"""Paths, values, schedules and scenario files."""

import numpy as np
import pandas as pd
import pytest
from toys import Decay

import jaxmal as jm


def test_a_path_without_its_patch_sets_all_and_one_with_it_wins(assembly):
    model = assembly.set({"mda.coverage.patch2": 0.7, "mda.coverage": 0.5})
    assert model.get("mda.coverage").tolist() == [0.5, 0.7]
    assert model.get("MDA.Coverage.Patch2") == 0.7
    assert assembly.get("mda.coverage.patch2") == 0.8


def test_values_follow_their_patches(assembly):
    model = assembly.set({"biting_rate": {"patch2": 12, "patch1": 20}})
    assert model.set({"patches": ["patch2", "patch1"]}).get("biting_rate").tolist() == [12, 20]
    assert model.set({"patches": ["St. Mary", "St"]}).get("biting_rate.St. Mary") == 20
    with pytest.raises(jm.InputError, match="Set biting_rate together"):
        model.set({"patches": ["a", "b", "c"]})


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"conectedness": 0.5}, "Did you mean 'connectedness'"),
        ({"mda.coverage.patch3": 0.5}, "'patch3', which does not exist"),
        ({"mda.coverage": 80}, "give 0.8"),
        ({"mda.coverage": [0.5, 80]}, "patch2 is 80"),
        ({"mda.coverage": 1}, "0.999 or less"),
        ({"immunity_loss": -1}, "cannot be negative"),
        ({"immunity_loss": float("nan")}, "is nan"),
        ({"immunity_loss": float("inf")}, "is inf"),
        ({"immunity_loss": "fast"}, "not a number"),
        ({"immunity_loss": True}, "not a number"),
        ({"biting_rate": [1, 2, 3]}, "needs 2 values"),
        ({"mda.campaigns": 1.5}, "whole number"),
        ({"treatment.failure": -0.05}, "cannot be negative"),
        ({"treatment.failure": jm.Table([2010, 2030], [0, 0.1])}, "covers 2010 to 2030"),
        ({"treatment.protection_days": 10}, "has to exceed"),
        ({"time_at_risk": [[1, 0], [0, 1]]}, "Give both"),
        ({"time_at_risk": [[1, 0, 0], [0, 1, 0]]}, "square"),
        ({"coupling": "time_at_risk", "time_at_risk": [[0.5, 0], [0, 1]]}, "sum to 1"),
        ({"solver.method": "stif"}, "Did you mean 'stiff'"),
        ({"end": 2000}, "after start"),
        ({"window.end": 2018}, "run forwards"),
        ({"patches": ["a", "A"]}, "repeated"),
    ],
)
def test_bad_values_name_the_cause(assembly, values, message):
    with pytest.raises(jm.InputError, match=message):
        assembly.set(values)


@pytest.mark.parametrize(
    ("schedule", "times", "expected"),
    [
        (jm.Step(1.0, 2.0, 5.0), [0.9, 1], [2, 5]),
        (jm.Ramp(1.0, 2.0, 2.0, 6.0), [0, 1.5, 9], [2, 3, 6]),
        (jm.Ramp(1.0, 0.0, 2.0, 6.0), [0.9, 1], [2, 6]),
        (jm.Pulse(1.0, 0.5, 3.0, count=2, every=0.4), [0.9, 1, 1.45, 1.6, 2], [0, 3, 6, 3, 0]),
        (jm.Season(0.5, 0.25), [2019.25, 2019.75], [1.5, 0.5]),
        (jm.Table([1, 2, 2, 3], [0, 2, 5, 6], hold=True), [0, 1.5, 2, 9], [0, 1, 5, 6]),
        (jm.Table([1, 2], [3, 4], "step"), [1, 1.9, 2.5], [3, 3, 4]),
        (jm.Table([0.25, 0.75], [1, 3], yearly=True), [2000, 2000.5, 2001.875], [2, 2, 2.5]),
    ],
)
def test_schedules(schedule, times, expected):
    assert [float(schedule(t)) for t in times] == pytest.approx(expected)


@pytest.mark.parametrize("name", jm.presets())
def test_every_preset_reads_back_from_its_text(name):
    text = jm.to_toml(jm.load(name))
    assert jm.to_toml(jm.from_toml(text)) == text


def test_awkward_names_and_tables_read_back(assembly, tmp_path):
    names = ['=a "b"', "São $x$. 2"]
    model = assembly.set(
        {
            "patches": names,
            "coupling": "time_at_risk",
            "time_at_risk": [[0.9, 0.1], [1 / 3, 2 / 3]],
            "treatment.failure": jm.Table([0, 0.5], [0.1, 0.2], "step", yearly=True),
        }
    )
    jm.save_scenario(model, tmp_path / "s.toml")
    back = jm.load(tmp_path / "s.toml")
    assert back.get(f"time_at_risk.{names[1]}.{names[0]}") == 1 / 3
    assert back.failure(2019.7) == 0.2


def test_a_users_model_reads_back_by_its_class_name():
    assert jm.from_toml(jm.to_toml(Decay(rate=0.25))).get("rate") == 0.25


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_scenario_files_however_saved(tmp_path, encoding):
    (tmp_path / "travel.csv").write_text(";b;São\nb;1;0\nSão;0,25;0,75\n", encoding)
    lines = [
        'based_on = "assembly"',
        "[settings]",
        'patches = ["São", "b"]',
        'coupling = "time_at_risk"',
        "[parameters]",
        'time_at_risk = { file = "travel.csv" }',
        "[parameters.mda]",
        "coverage.b = 0.3",
    ]
    (tmp_path / "s.toml").write_bytes("\r\n".join(lines).encode(encoding))
    model = jm.load(tmp_path / "s.toml")
    assert model.get("mda.coverage").tolist() == [0.8, 0.3]
    np.testing.assert_array_equal(model.get("time_at_risk"), [[0.75, 0.25], [0, 1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('model = "assembly"\n\nx = = 1', "line 3"),
        ('model = "assembly"\nx = [1,', "line 2"),
        ('format = 99\nmodel = "assembly"', "Upgrade jaxmal"),
        ('format = "1"\nmodel = "assembly"', "with no quotes"),
        ('model =\u00a0"assembly"', "no-break spaces"),
        ("model = \u201cassembly\u201d", "curly quotes"),
        ("model = assembly", "double quotes"),
        ("[parameters]\nconnectedness = 0,5", "decimal point, and no commas"),
        ("[parameters]\nmda.coverage = 80%", "0.8 for 80%"),
        ("[parameters]\nmda.coverage.São = 0.8", "accents"),
        ('model = "asembly"', "Did you mean 'assembly'"),
        ('model = "assembly"\n[parameter]', "Did you mean 'parameters'"),
        ('model = "assembly"\nparameters = 3', "has to be a section"),
        ("", "Name a preset"),
    ],
)
def test_bad_scenarios(text, message):
    with pytest.raises(jm.InputError, match=message):
        jm.from_toml(text)


def test_a_scenario_of_mixed_encodings_is_refused_and_not_garbled(tmp_path):
    (tmp_path / "s.toml").write_bytes('model = "assembly"\n# São\n'.encode() + b"# \xeb")
    with pytest.raises(jm.InputError, match="row 3: the byte 0xeb"):
        jm.load(tmp_path / "s.toml")


def test_mistakes_in_a_users_model_are_named():
    class Misspelt(Decay):
        def flows(self, y, now):
            return [jm.Flow("A", "Bee", self.rate)]

    class Bare(Decay):
        extra: float = 1.0

    with pytest.raises(jm.InputError, match="'Bee', which is no state"):
        jm.simulate(Misspelt())
    with pytest.raises(jm.InputError, match="extra is a bare field"):
        Bare()


def test_dates_stand_for_decimal_years(assembly):
    text = (
        'based_on = "assembly"\n[settings]\nend = 2030-01-01\n[parameters]\nmda.start = 2027-07-01'
    )
    assert jm.from_toml(text).get("end") == 2030
    for model in (
        jm.from_toml(text),
        assembly.set({"mda.start.patch2": "2027-07-01"}),
        assembly.set({"mda.start": {"patch1": 2020, "patch2": pd.Timestamp("2027-07-01")}}),
    ):
        assert model.get("mda.start.patch2") == pytest.approx(2027 + 181 / 365, abs=1e-9)
    with pytest.raises(jm.InputError, match="not a number"):
        assembly.set(biting_rate="2027-07-01")


def test_a_sweep_over_patches_that_are_gone_is_dropped(assembly):
    assert "[sweep]" not in jm.to_toml(assembly.set(patches=["north", "south"]))
