"""The Imperial model against the R package ICDMM, and its options against closed forms."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmal as jm

REFERENCE = Path(__file__).parents[1] / "reference" / "imperial"
INPUTS = json.loads((REFERENCE / "inputs.json").read_text())
COARSE = {"ages": [0, 0.25, 2, 5, 10, 20], "exposure_classes": 2, "end": 3}
RAINS = {"season.g1": 0.6, "season.h1": -0.3}


@pytest.fixture(scope="module")
def imperial():
    return jm.load("imperial")


def scenario(name):
    given = INPUTS["scenarios"][name]
    values = {"nets.coverage": given["nets"], "spraying.coverage": given["spraying"]}
    if season := INPUTS["seasons"].get(given["season"]):
        values["season.g0"] = season["g0"]
        values |= {f"season.{k}{n + 1}": season[k][n] for k in "gh" for n in range(3)}
    return {"eir": given["eir"], **values, **given["overrides"]}


def test_defaults_and_start_are_the_packages(imperial):
    for path, value in INPUTS["parameters"].items():
        assert imperial.get(path) == pytest.approx(value, rel=1e-12), path
    assert imperial.get("ages") == tuple(INPUTS["ages_years"])
    start = jax.jit(type(imperial).initial)(imperial)
    start["M0"], start["Sv"] = start["M"], start["M"] - start["Ev"] - start["Iv"]
    for name in ("M0", "Sv", "Iv", "EL", "LL", "PL"):
        assert start[name] == pytest.approx(INPUTS["checks_at_eir10"][name], rel=1e-10)


@pytest.mark.slow
def test_every_scenario_through_time(imperial):
    days, blink = np.arange(0, 2191, 30), 1e-4
    # A rate on a day is what is counted in the blink before it; at the start, after it.
    times = np.sort([*days, blink, *(days[1:] - blink)]) / 365
    for name in INPUTS["scenarios"]:
        # A blink's count is too small for the error check, and needs more steps after a dry season.
        steps = {"solver.steps_per_year": 168} if INPUTS["scenarios"][name]["season"] else {}
        run = jm.simulate(imperial.set(scenario(name) | steps), times)
        rows, found = run.sel(time=days / 365), {}
        for ages, bands in {"all": slice(None), "under5": slice(10)}.items():
            some = run.isel(age=bands).sum(["age", "exposure", "group"])
            cases = (some["clinical"] / some["population"]).to_series()
            found[f"cases_{ages}"] = cases.cumsum().loc[days / 365]
            found[f"incidence_{ages}"] = cases.loc[np.maximum(days, blink) / 365] * 365 / blink
        own = {"prevalence_2_10": "survey_prevalence", "eir": "EIR", "mosquitoes": "M"}
        found |= {k: rows[v] for k, v in (own | {"infectious_mosquitoes": "Iv"}).items()}
        for column, expected in pd.read_csv(REFERENCE / f"{name}.csv", index_col=0).items():
            np.testing.assert_allclose(found[column], expected, 1e-4, 1e-9, err_msg=name + column)


@pytest.mark.slow
@pytest.mark.parametrize("has_season", [False, True])
def test_outcomes_in_a_sweep(imperial, has_season):
    names = [k for k, v in INPUTS["scenarios"].items() if bool(v["season"]) == has_season]
    points = pd.DataFrame(map(scenario, names))
    points = points.fillna({path: imperial.get(path) or 0 for path in points})
    found, expected = jm.sweep(imperial, points=points), pd.read_csv(REFERENCE / "summary.csv")
    expected = expected.set_index("scenario").loc[names]
    np.testing.assert_allclose(found["prevalence"], expected["prevalence_2_10"], rtol=1e-4)
    np.testing.assert_allclose(found["incidence"], 1000 * expected["cases_per_person"], rtol=1e-4)
    np.testing.assert_allclose(found["nets"], 2 * 10_000 * expected["nets"] / 1.8)
    np.testing.assert_allclose(found["sprayed"], 5 * 10_000 * expected["spraying"])


@pytest.mark.slow
def test_net_types_follow_resistance(imperial):
    model = imperial.set({**COARSE, "nets.coverage": 0.8})
    types = {"resistance": [0.8, 0.8, 0.9], "nets.pbo": [0, 1, 0], "nets.pyrrole": [0, 0, 1]}
    values = {
        "dN0": [0.22172514, 0.356111451, 0.412134382],
        "rN0": [0.720816403, 0.624573016, 0.576559918],
        "net_half_life": 365 * np.log(2) * np.array([2.960183842, 2.228001237, 2.778257872]),
    }
    by_type, by_value = (jm.sweep(model, points=each)["cases"] for each in (types, values))
    np.testing.assert_allclose(by_type, by_value, rtol=1e-9)
    with pytest.raises(jm.InputError, match="Set resistance"):
        model.set({"nets.pbo": 1})


@pytest.mark.slow
def test_nets_in_use_hold_the_start_and_then_wear_out(imperial):
    model = imperial.set({**COARSE, "existing_nets.coverage": 0.5})
    run = jm.simulate(model, [0, 1, 3])
    np.testing.assert_allclose(run["EIR"][:2], 10, rtol=1e-9)
    assert run["EIR"][2] > 11
    # Nets handed out at 0 that never fade bring those mosquitoes to the same state.
    bare = imperial.set({**COARSE, "nets.coverage": 0.5, "nets.start": 0, "net_half_life": 1e12})
    left = 2 ** (-1.5 * 365 / 963.6)
    later = jm.simulate(bare.set(dN0=0.41 * left, rN0=0.24 + 0.32 * left), [0, 3])
    ratios = (each["LL"] / each["M"] for each in (run.isel(time=0), later.isel(time=1)))
    assert float(next(ratios)) == pytest.approx(float(next(ratios)), rel=1e-5)


@pytest.mark.slow
def test_chemoprevention_and_the_burden_by_hand(imperial):
    model = imperial.set({**COARSE, "smc.coverage": 0.5, "treated": 0.3, "exposure_classes": 1})
    run = jm.simulate(model, [0, 1, 1 + 1e-7, 3]).sum(["exposure", "group"])
    people, year, blink = run["population"][0].values, run.isel(time=1), run.isel(time=2)
    left = blink["clinical"] / 1e-7 / year["clinical"]
    np.testing.assert_allclose(left, [1, 0.56, 0.56, 1, 1, 1], rtol=1e-4)
    assert run["doses"].sum() == pytest.approx(0.5 * people[1:3].sum() * 4 * 2)

    ages = 365 * np.array(COARSE["ages"])
    turnover = np.append(1 / np.diff(ages), 0) + 1 / (21 * 365)

    def immunity(gain, days, before=0.0):
        return np.array(
            [
                before := (x + g * before) / (g + 1 / days)
                for x, g in zip(gain, turnover, strict=True)
            ]
        )

    bites = 10 / 365 * (1 - 0.85 * np.exp(-ages / 2920))
    blocking = immunity(bites / (1 + 7.19919 * bites), 3650)
    force = bites * 0.590076 * (0.5 + 0.5 / (1 + (blocking / 43.8787) ** 2.15506))
    acquired = immunity(force / (1 + 11.4321 * force), 10950)
    both = acquired + immunity(0 * force, 76.8365, 0.195768 * acquired[-1])
    maturity = 1 - (1 - 0.141195) / (1 + (ages / 2493.41) ** 2.91282)
    chance = 0.0001191 + (1 - 0.0001191) / (1 + maturity * (both / 1.09629) ** 2.00048)
    infections = 365 * force * (year["S"] + year["A"] + year["U"]).values
    severe = 0.0749886 * chance * infections * (1 - 0.42 * 0.3) / (1 - 0.042)
    life = [60.29375, 61.04375, 60.7, 57.6, 51.05, 46.6]
    ill = year["clinical"] * np.array([0.051] * 3 + [0.006] * 3) * 0.01375
    np.testing.assert_allclose(year["severe"], severe, rtol=1e-8)
    np.testing.assert_allclose(year["deaths"], 0.215 * severe, rtol=1e-8)
    lost = ill + severe * (0.133 * 0.04795 + 0.215 * np.array(life))
    np.testing.assert_allclose(year["dalys"], lost, rtol=1e-8)


@pytest.mark.slow
def test_the_eir_of_a_survey_under_a_season_and_nets(imperial):
    model = imperial.set({**COARSE, **RAINS, "existing_nets.coverage": 0.4, "survey.time": 1.6})
    found = jm.eir_from_prevalence(model, [0.3, 0.301, 0.299, 0.99])
    assert found["status"].values.tolist() == [*["found"] * 3, "unreachable"]
    eir = found["eir"].values
    run = jm.simulate(model.set(eir=eir[0]), [1.6])
    assert run["survey_prevalence"].item() == pytest.approx(0.3, rel=1e-4)
    slope = jax.jacfwd(lambda seen: jm.eir_from_prevalence(model, seen)["eir"])(0.3)
    assert slope == pytest.approx((eir[1] - eir[2]) / 0.002, rel=1e-3)


@pytest.mark.slow
def test_thresholds_and_derivatives_from_no_coverage(imperial):
    model = imperial.set(COARSE)
    found = jm.threshold(model, "nets.coverage", "prevalence", 0.2)["threshold"].item()
    swept = jm.sweep(model, {"nets.coverage": [found, 0, 1e-5]})["prevalence"].values
    assert swept[0] == pytest.approx(0.2, rel=1e-4)
    slope = jm.sensitivity(model, "prevalence", "nets.coverage")["derivative"].item()
    assert slope == pytest.approx((swept[2] - swept[1]) / 1e-5, rel=1e-3)


@pytest.mark.slow
def test_a_large_stochastic_population_follows_the_ode(imperial):
    model = imperial.set({**COARSE, "end": 2, "nets.coverage": 0.5, "population": 1e7})
    runs = jm.simulate_stochastic(model, 2, seed=1, times=[2])
    exact = jm.simulate(model, [2])
    for name in ("survey_prevalence", "M", "nets"):
        np.testing.assert_allclose(runs[name], exact[name].item(), rtol=0.02)


def test_slips_are_refused(imperial):
    with pytest.raises(jm.InputError, match=r"set existing_nets\.coverage"):
        imperial.set({"start": 2020, "end": 2026, "nets.coverage": 0.5})
    with pytest.raises(jm.InputError, match="Set end to 9"):
        jm.simulate(imperial.set(COARSE), [9])
