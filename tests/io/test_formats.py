"""Files in each released format still open. Add a folder for a new version; never rewrite one."""

import shutil
from pathlib import Path

import pytest

import jaxmal as jm

FIRST = Path(__file__).parents[1] / "formats" / "1"


@pytest.mark.parametrize(
    ("name", "path", "value"),
    [
        ("assembly-2021", "treatment.failure.knot2", -0.05),
        ("mpumalanga-2015", "spraying.coverage.maputo.knot3", 0.943),
        ("zambia", "rain.knot2", 0.823),
        ("griffin", "IB0", 43.9),
    ],
)
def test_scenarios(name, path, value):
    assert jm.load(FIRST / f"{name}.toml").get(path) == value


def test_a_second_format_scenario():
    assert jm.load(FIRST.with_name("2") / "mpumalanga.toml").get("treatment.abroad") == 0.1845


def test_a_third_format_scenario():
    assert jm.load(FIRST.with_name("3") / "programme.toml").get("nets.product.round2") == 3


@pytest.mark.parametrize("first_line", ["format = 1", ""])
@pytest.mark.slow
def test_a_first_format_scenario_keeps_the_preset_that_it_was_based_on(first_line, caplog):
    text = 'based_on = "mpumalanga"\n[settings]\ninterventions = false'
    model = jm.from_toml(f"{first_line}\n{text}")
    assert ("Add format = 2" in caplog.text) == (not first_line)
    treated = jm.simulate(model, [2001.5, 2009.5])["treated"][1].drop_sel(patch="maputo")
    assert treated.sum() == pytest.approx(1334, abs=1)
    assert jm.from_toml(f"format = 2\n{text}").get("beta.maputo") < model.get("beta.maputo")


@pytest.mark.parametrize(
    ("preset", "change", "outcome", "value"),
    [
        ("assembly", "mosquito.incubation_rate = 18.25", "incidence.patch1", 52.66071),
        ("assembly-2021", "mosquito.incubation_rate = 18.25", "incidence.patch1", 42.45722),
        ("zambia", "rcd.reachable = 0.5", "cases", 3808.329),
    ],
)
@pytest.mark.slow
def test_first_format_scenarios_give_the_numbers_of_the_first_release(
    preset, change, outcome, value
):
    model = jm.from_toml(f'format = 1\nbased_on = "{preset}"\n[parameters]\n{change}')
    assert jm.evaluate(model, outcome) == pytest.approx(value, rel=1e-4)


@pytest.mark.slow
def test_a_first_format_store_is_still_the_store_of_its_sweep(tmp_path):
    store = shutil.copytree(FIRST / "sweep.zarr", tmp_path / "sweep.zarr")
    held = jm.open_result(store)
    axes = {name: axis.values for name, axis in held.coords.items()}
    assert jm.sweep(jm.load("assembly-2021"), axes, outcomes="incidence", store=store).equals(held)


@pytest.mark.parametrize("name", ["sweep.nc", "sweep.zarr"])
def test_results_and_stores(name):
    result = jm.open_result(FIRST / name)
    assert result["incidence.patch2"].sel({"mda.coverage.patch2": 0.64}) == pytest.approx(
        1.169572, rel=1e-4
    )
    assert result["status"].values.tolist() == ["ok", "ok"]
    assert jm.from_toml(result.attrs["scenario"]).get("connectedness_scale") == 0.5
    assert "MDA coverage" in jm.plot(result).axes[-1].get_xlabel()


@pytest.mark.slow
def test_a_fit_and_its_scenario():
    result = jm.open_result(FIRST / "estimates.nc")
    assert result["estimate"].sel(parameter="biting_rate.north") == pytest.approx(19.0305, rel=1e-5)
    assert len(jm.to_table(result, "fitted")) == 24
    model = jm.load(FIRST / "fitted.toml")
    # Warnings are errors here, so this shows that the stored checksums still match.
    jm.simulate(model, [2001])
    with pytest.warns(jm.ResultWarning, match="changes population, which acted before"):
        jm.simulate(model.set(population=1000), [2001])
    with pytest.warns(jm.ResultWarning, match="changes past_mda.coverage"):
        jm.simulate(model.set({"past_mda.start": 2024, "past_mda.coverage": 0.5}), [2001])


def test_a_later_format_is_refused(tmp_path):
    jm.save(
        jm.open_result(FIRST / "sweep.nc").assign_attrs(result_format=2), tmp_path, formats="nc"
    )
    with pytest.raises(jm.InputError, match="Upgrade jaxmal"):
        jm.open_result(tmp_path / "sweep.nc")
