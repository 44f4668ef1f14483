import numpy as np
import pytest
from models.malariasimulation import PUBLISHED, falls

import jaxmal as jm
from jaxmal.models import products
from jaxmal.models.dated_rounds import LatestRound
from jaxmal.models.vector_control import net_table, nets_at


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_the_mechanics_are_within_four_points_of_malariasimulation(name):
    assert falls(name) == pytest.approx(PUBLISHED[name][1], abs=4)


@pytest.mark.slow
def test_with_nets_kept_up_it_stays_at_its_steady_state():
    values = {"existing_nets.coverage": 0.5, "existing_nets.until": 2, "eir": 60}
    model = jm.load("programme").set(values)
    prevalence = jm.simulate(model, [0, 1, 2, 4])["survey_prevalence"].values
    assert prevalence[:3] == pytest.approx(float(model.equilibrium_prevalence()), rel=1e-6)
    assert prevalence[3] > prevalence[2] + 0.005


def test_later_rounds_take_the_place_of_earlier_ones_in_any_order():
    rounds = LatestRound(np.array([3.0, 1.0, 2.0]), np.array([0.9, 0.8, 0.5]))
    np.testing.assert_allclose(rounds(2.5), [[0, 0.4, 0.5], [0, 1.5, 0.5]])
    np.testing.assert_allclose(rounds(3.0)[0], [0.9, 0.04, 0.05])


def test_rounds_have_paths_and_read_back():
    model = jm.load("programme").set(
        {"nets.rounds": 2, "nets.date": [1, 3], "nets.coverage.round2": 0.7}
    )
    assert jm.from_toml(jm.to_toml(model)).get("nets.coverage").tolist() == [0, 0.7]
    with pytest.raises(jm.InputError, match=r"nets\.date cannot be before start"):
        model.set({"nets.date.round2": -1})


def test_a_fresh_spray_follows_the_published_formula():
    dies, feeds, deterred = 1 / (1 + np.exp(-np.array([2.025, -2.222, -1.232])))
    k = 0.699 * feeds
    l_, k_, j_ = (
        dies * (1 - deterred),
        k * (1 - deterred),
        (1 - dies - k) * (1 - deterred) + deterred,
    )
    found = products.spray_effects(np.array(products.SPRAYS["actellic"]), 0.0)
    assert found == pytest.approx([(1 - k_ / 0.699) * j_ / (l_ + j_), 1 - k_ / 0.699], rel=1e-4)


def test_the_whole_table_of_nets_and_the_six_levels_of_earlier_formats():
    assert nets_at(0.95, net_table())[0, 0] == pytest.approx(0.131, abs=5e-4)
    assert nets_at(0.95, net_table(is_whole=False))[0, 0] == pytest.approx(0.2217 / 4)


@pytest.mark.parametrize("key", ["based_on", "model"])
@pytest.mark.parametrize(
    ("preset", "path"),
    [("imperial", "nets.whole_table"), ("district", "vector_control.cuts_imports")],
)
def test_earlier_formats_keep_their_meanings(key, preset, path):
    found = [jm.from_toml(f'format = {k}\n{key} = "{preset}"').get(path) for k in (1, 2, 3)]
    assert found == [False, False, True]


def test_vector_control_lowers_prevalence_in_a_district_of_imports_and_says_it_is_assumed():
    model = jm.load("district").set(imports=6, contact_rate=4)
    plan = model.set({"vector_control.coverage": 0.8})
    before, after = (jm.simulate(each, [2030]) for each in (model, plan))
    assert after["prevalence"].item() < 0.95 * before["prevalence"].item()
    assert "jaxmal project" in after.attrs["caveat"]
    assert "caveat" not in before.attrs
