"""The border model against a reference solve, and the properties that its flows promise."""

from pathlib import Path

import numpy as np
import pytest
from differences import assert_derivatives_match_differences

import jaxmal as jm

CHECK = Path(__file__).parents[2] / "experiments" / "mpumalanga" / "check.toml"
BASE = ["S", "BT", "IT", "BU", "IU"]
EVERYTHING_ON = {
    "mda.coverage": [0, 0.8, 0, 0.8, 0.8, 0.5],
    "screening.coverage": 0.7,
    "screening.outbound": 0.4,
    "screening.weeks": 38.5,
    "spraying.extra.nkomazi": 0.1,
    "spraying.withdrawn.mbombela": 0.2,
}


@pytest.fixture(scope="module")
def border():
    return jm.load("mpumalanga").set({"end": 2020})


@pytest.fixture(scope="module")
def baseline(border):
    return jm.simulate(border)


@pytest.mark.slow
def test_reference_case(reference):
    expected = reference("mpumalanga_no_delay")
    table = jm.to_table(jm.simulate(jm.load(CHECK), [2002, 2012]))
    assert table[["time", "patch", "group"]].values.tolist() == expected.iloc[:, :3].values.tolist()
    np.testing.assert_allclose(table[BASE], expected[BASE], rtol=1e-4)


@pytest.mark.slow
def test_with_interventions_off_the_full_model_is_the_base_model(border, baseline):
    base = jm.simulate(border.set({"interventions": False}))
    for name in base.data_vars:
        np.testing.assert_allclose(baseline[name], base[name], rtol=1e-7)


@pytest.mark.slow
def test_the_preset_has_the_notified_cases_and_their_fall_from_any_start(border):
    seasons = 2001.5 + np.arange(9)
    for infected in (0.001, 0.5):
        model = border.set({"interventions": False, "initial_prevalence": infected})
        treated = jm.simulate(model, seasons)["treated"][1:].sum("group")
        home = treated.drop_sel(patch="maputo").sum("patch").values
        assert home.sum() == pytest.approx(35_191, rel=0.01)
        assert home[0] / home[-1] == pytest.approx(385 / 50, rel=0.01)
        assert (np.diff(home) < 0).all()


@pytest.mark.slow
def test_every_patch_keeps_its_size_for_30_years(border, baseline):
    np.testing.assert_allclose(
        baseline["population"].sum("group") / border.get("population"), 1, rtol=0.01
    )


@pytest.mark.slow
def test_people_are_conserved_with_every_intervention_on(border):
    run = jm.simulate(border.set(EVERYTHING_ON))
    np.testing.assert_allclose(run["population"].sum(["patch", "group"]), 2_894_325, rtol=1e-9)
    assert all(run[name].max() > 1e-3 and run[name].min() > -1e-9 for name in border.compartments)
    # Everyone leaves the compartments of MDA once it is over.
    assert run["Smda"][-1].sum() + run["IUmda"][-1].sum() < 1e-6


@pytest.mark.slow
def test_screening_catches_its_share_in_each_direction(border, baseline):
    first_month = {"time": 2013 + 1 / 12, "method": "nearest"}
    run = jm.simulate(border.set({"screening.coverage": 0.7}))
    ratio = (run["imported"].sum("group") / baseline["imported"].sum("group")).sel(**first_month)
    np.testing.assert_allclose(ratio[:5], 0.3, rtol=0.01)
    run = jm.simulate(border.set({"screening.outbound": 1}))
    assert run["imported"].sel(patch="maputo").sel(**first_month).sum() == 0


@pytest.mark.slow
def test_a_round_of_mda_reaches_its_coverage(border):
    values = {"mda.coverage": 0.8, "mda.rounds": 1, "mda.protection_weeks": 1e9, "birth_rate": 0}
    run = jm.simulate(border.set(values)).isel(time=-1)
    assert run[BASE].to_dataarray().sum() / run["population"].sum() == pytest.approx(0.2, rel=1e-5)


@pytest.mark.slow
def test_gradients(border):
    model = border.set(
        {**EVERYTHING_ON, "start": 2011, "window.end": 2015, "end": 2015, "movement.change": 2012.3}
    )
    paths = [
        "beta",
        "delay.liver_days",
        "movement.border_power",
        "movement.change",
        "spraying.effect",
    ]
    paths += [
        "mda.start",
        "mda.coverage.nkomazi",
        "screening.coverage",
        "screening.weeks",
        "season.maputo.knot2",
    ]
    assert_derivatives_match_differences(model, "local.nkomazi", paths, finer=16)


@pytest.mark.slow
def test_another_region_needs_only_files(tmp_path):
    (tmp_path / "spray.csv").write_text("Year;North;East;West\n2000;0,2;0;0\n2002;0,9;0;0,5\n")
    (tmp_path / "trips.csv").write_text(",north,east,west\nnorth,0,1,1\neast,3,0,1\nwest,1,1,0\n")
    text = """based_on = "mpumalanga"
[settings]
patches = ["north", "east", "west"]
foreign = ["east", "west"]
interventions = false
start = 2000
end = 2004
window = { start = 2003, end = 2004 }
[parameters]
population = [1e4, 2e4, 3e4]
beta = [20, 40, 30]
latitude = 0
longitude = [0, 1, 2]
movement.travel.file = "trips.csv"
spraying.coverage = { file = "spray.csv", between = "step" }
"""
    (tmp_path / "s.toml").write_text(text)
    model = jm.load(tmp_path / "s.toml")
    assert model.spraying(2003.9).tolist() == [0.9, 0, 0.5]
    run = jm.simulate(model)
    np.testing.assert_allclose(run["population"].sum(["patch", "group"]), 6e4, rtol=1e-9)
    assert (run["imported"].sum(["time", "group"]) > 0).all()

    def refusal(old, new):
        (tmp_path / "s.toml").write_text(text.replace(old, new))
        with pytest.raises(jm.InputError) as error:
            jm.load(tmp_path / "s.toml")
        return str(error.value)

    assert "spraying.coverage covers 2000 to 2004" in refusal("start = 2000", "start = 1999")
    assert "'south', which does not exist" in refusal('foreign = ["east"', 'foreign = ["south"')
    (tmp_path / "trips.csv").write_text(",north,east\nnorth,0,1\neast,3,0\nwest,1,1\n")
    assert "square" in refusal("", "")


def test_crossings_follow_a_travel_table_both_ways_even_when_there_are_none(border):
    region = {"patches": ["a", "b", "x", "y"], "foreign": ["x", "y"], "movement.border_factor": 2}
    region |= {"movement.outbound_weeks": 765.19, "movement.scale": "printed"}
    region |= dict.fromkeys(("population", "latitude", "longitude", "beta", "spraying.coverage"), 1)
    model = border.set(
        {**region, "movement.travel": [[0, 1, 3, 1], [1, 0, 0, 4], [1, 1, 0, 1], [3, 1, 1, 0]]}
    )
    trips = (
        model.schedules()["crossing"](2000)[0][:, None] * model.schedules()["crossing_to"](2000)[0]
    )
    np.testing.assert_allclose(trips[:2, 2:] * 765.19 / 104, np.array([[3, 1], [0, 4]]) / 8)
    np.testing.assert_allclose(trips[2:, :2] * 1258.828 / 104, [[0.5, 0.5], [0.75, 0.25]])
    closed = model.set({"movement.border_factor": 0}).schedules()["crossing_to"](2000)
    np.testing.assert_allclose(closed.sum(-1), 1)


def test_weeks_are_the_mean_persons_and_travel_is_in_trips(border):
    people = np.array([100, 900, 300, 700])
    travel = np.array([[0, 1, 3, 1], [1, 0, 0, 4], [1, 1, 0, 1], [3, 1, 1, 0]])
    region = {"patches": ["a", "b", "x", "y"], "foreign": ["x", "y"], "population": people}
    region |= dict.fromkeys(("latitude", "beta", "spraying.coverage"), 1)
    by_distance = border.set({**region, "longitude": [0, 1, 2, 4], "movement.outbound_weeks": 26})
    for model in (by_distance, by_distance.set({"movement.travel": travel})):
        now = {name: each(2000) for name, each in model.schedules().items()}
        trips = (people * now["crossing"][0])[:, None] * now["crossing_to"][0]
        assert trips[:2].sum() == pytest.approx(1000 * 52 / 26)
        assert trips[2:].sum() == pytest.approx(1000 * 52 / 1258.828)
        moves = (people * now["moving"][:, 0])[:2].sum()
        assert moves == pytest.approx(1000 * 52 / model.get("movement.local_weeks"))
    np.testing.assert_allclose(trips[:2, 2:], 2000 * travel[:2, 2:] / 8)


def test_screening_keeps_to_its_season_and_its_years(border):
    values = {"screening.coverage": 0.7, "screening.weeks": 26, "screening.years": 2}
    now = border.set(values).schedules()
    months = 2012 + (np.arange(48) + 0.5) / 12
    on = np.array([now["caught"](t)[-1] * now["open"](t) for t in months]).reshape(4, 12) / 0.7
    september_to_february = [1, 1, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1]
    np.testing.assert_allclose(on, np.outer([0, 1, 1, 0], september_to_february))
