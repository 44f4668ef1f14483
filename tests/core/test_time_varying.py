"""Parameters that vary by a yearly curve and a drift, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, special
from toys import Decay, Dosed

import jaxmal as jm

RISING = jm.Table([0, 2], [0.0, 1.0])


def test_a_drift_multiplies_a_rate_and_has_derivatives():
    model = Decay(boost=0).set({"drift.rate": RISING})
    # The rate is 0.5 exp(t / 2), whose integral to 2 is e - 1.
    slopes = jm.sensitivity(model, "A", "drift.rate")
    assert slopes.attrs["result"] == pytest.approx(1000 * np.exp(1 - np.e), rel=1e-6)
    np.testing.assert_allclose(slopes["elasticity"][1], -1, rtol=1e-5)


def test_a_course_reaches_a_schedule_in_each_patch_and_keeps_a_share_in_its_range():
    model = Decay(patches=("a", "b"), rate=0).set({"seasonal.boost": {"a": 0, "b": np.log(3)}})
    np.testing.assert_allclose(jm.evaluate(model, "A"), 1000 * np.exp([-0.5, -1.5]), rtol=1e-6)
    dosed = Dosed(coverage=0.5, lasts=0.5).set({"drift.coverage": RISING})
    hazard = integrate.quad(lambda t: -2 * np.log1p(-special.expit(t / 2)), 0.3, 0.8)[0]
    assert jm.evaluate(dosed, "A") == pytest.approx(1000 * np.exp(-hazard), rel=1e-6)


def test_a_scenario_with_courses_is_written_and_read():
    model = jm.load("district").set(patches=["a", "b"])
    season = jm.Table([0.1, 0.6], {"a": [0.2, -0.2], "b": [0, 0.1]}, yearly=True)
    again = jm.from_toml(jm.to_toml(model.set({"seasonal.contact_rate": season})))
    assert again.get("seasonal.contact_rate.b.knot2") == 0.1
    assert "seasonal" not in jm.to_toml(jm.load("district"))


@pytest.mark.parametrize(
    ("path", "message"),
    [("drift.opens", "a date"), ("drift.lasts", "time of a schedule"), ("drift.rates", "'rate'")],
)
def test_what_cannot_vary_is_refused(path, message):
    with pytest.raises(jm.InputError, match=message):
        Decay().set({path: RISING})
