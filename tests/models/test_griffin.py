"""The Griffin model against its reference files, quadrature, and its own dynamics."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg

import jaxmal as jm
from jaxmal.models.griffin_equilibrium import onward_infectiousness

COARSE = {"ages": [0, 1, 2, 5, 10, 20, 40], "exposure_classes": 3, "solver.steps_per_year": 96}


@pytest.fixture(scope="module")
def griffin():
    return jm.load("griffin")


def equilibria(model, expected):
    return jm.to_table(jm.equilibrium(model, points=expected[["eir", "treated"]].drop_duplicates()))


def test_defaults_are_the_packages(griffin, reference):
    values = reference("griffin_parameters").set_index("name")["value"][:"Q0"]
    assert [griffin.get(name) for name in values.index] == pytest.approx(list(values), rel=1e-12)


def test_equilibrium_matches_the_package(griffin, reference):
    expected = reference("griffin_equilibrium")
    table, untreated = equilibria(griffin, expected), expected["treated"] == 0
    assert list(table.columns) == list(expected.columns)
    np.testing.assert_allclose(table[untreated], expected[untreated], rtol=1e-8)
    np.testing.assert_allclose(table["P"], expected["P"], rtol=0.05)
    close = ["S", "T", "D", "A", "U", "pos_M", "inc"]
    np.testing.assert_allclose(table[close], expected[close], rtol=0.006)


def test_equilibrium_matches_the_supplement(griffin, reference):
    expected = reference("griffin_equilibrium_as_derived")
    table = equilibria(griffin.set({"maternal": "passed"}), expected)
    np.testing.assert_allclose(table[expected.columns], expected, rtol=1e-8)


@pytest.mark.slow
def test_command(cli, reference):
    expected = reference("griffin_equilibrium").query("eir == 10 and treated == 0")
    assert cli("equilibrium griffin --set eir=10 --set treated=0")[0] == 0
    pd.testing.assert_frame_equal(
        pd.read_csv("results/equilibrium.csv"),
        expected.reset_index(drop=True),
        check_dtype=False,
        rtol=1e-8,
    )
    assert cli("equilibrium griffin --ages 0,5,15")[0] == 0
    assert pd.read_csv("results/equilibrium.csv")["prop"].sum() == pytest.approx(1)
    for ages, message in {
        "0,5,2": "2 comes after 5",
        "0,5,5": "5 is repeated",
        "1,5": "starting with 0",
    }.items():
        status, _, errors = cli(f"equilibrium griffin --ages {ages}")
        assert (status, message in errors) == (2, True)
    assert "no equilibrium" in cli("equilibrium assembly --prevalence 0.3")[2]


def test_eir_for_a_table_of_districts(cli, reference):
    young = (
        reference("griffin_equilibrium")
        .query("treated == 0 and 2 <= age < 10")
        .groupby("eir")
        .sum()
    )
    seen = young["pos_M"] / young["prop"]
    rows = [f"={eir};{100 * p:.9f};0".replace(".", ",") for eir, p in seen.items()]
    Path("d.csv").write_text(
        "\n".join(["District;Prevalence (%);Treated", *rows, "a;99,9;0,4", "b;0;0", "c;;0"])
    )
    assert cli("equilibrium griffin --districts d.csv")[0] == 0
    table = pd.read_csv("results/eir.csv")
    np.testing.assert_allclose(table["eir"][:-3], seen.index, rtol=1e-6)
    assert list(table["status"][-4:]) == ["found", "unreachable", "too_low", "missing"]
    assert table["district"][0] == "'=0,1"
    Path("d.csv").write_text("district,prevalence\na,35\n")
    assert "name the column 'prevalence (%)'" in cli("equilibrium griffin --districts d.csv")[2]


@pytest.mark.slow
def test_the_inverse_is_differentiable_and_an_unreachable_point_spoils_nothing(griffin):
    def total(treated, prevalence):
        found = jm.eir_from_prevalence(
            griffin.set({"treated": treated}), jnp.array([prevalence, 0.999])
        )
        return jnp.nansum(found["eir"])

    def eir(treated, prevalence):
        return jm.eir_from_prevalence(griffin.set({"treated": treated}), prevalence)["eir"].item()

    expected = (
        (eir(0.3001, 0.2) - eir(0.2999, 0.2)) / 2e-4,
        (eir(0.3, 0.2001) - eir(0.3, 0.1999)) / 2e-4,
    )
    assert jax.grad(total, (0, 1))(0.3, 0.2) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "values", [{}, {"rA": 0.2}, {"rA": 0.01, "rU": 0.01}, {"rA": 0.2, "rU": 0.2}]
)
def test_onward_infectiousness_by_quadrature_also_at_equal_rates(griffin, values):
    model = griffin.set({"treated": 0.4, **values})
    eta, rates = model.get("eta"), [model.get(name) for name in ("rT", "rD", "rA", "rU")]
    moves = np.diag([0, *rates[1:3]], 1) - np.diag(rates) - eta * np.eye(4)
    first, infectivity = (
        np.array([0.792 * 0.4, 0.792 * 0.6, 0.208, 0]),
        [0.02176, 0.068, 0.068, 0.0062],
    )
    nodes, weights = np.polynomial.laguerre.laggauss(80)

    def biting(age):
        return 1 - 0.85 * np.exp(-age / 2920)

    def integrand(t):
        by_age = weights @ (biting(nodes / eta) * biting(nodes / eta + 24.5 + t))
        return by_age * np.exp(-24.5 * eta) * (first @ linalg.expm(moves * t) @ infectivity)

    expected = (
        integrate.quad(integrand, 0, 8000, points=[10, 100, 1000])[0]
        / (weights @ biting(nodes / eta)) ** 2
    )
    assert onward_infectiousness(model, True) == pytest.approx(expected, rel=1e-7)
    assert onward_infectiousness(model, False) == pytest.approx(expected, rel=0.015)


def test_r0_falls_to_1_as_transmission_dies_out(griffin):
    fine = griffin.set({"ages": np.arange(0, 100.0), "eir": 1e-14, "treated": 0.4})
    assert jax.jit(lambda m: m.reproduction_number())(fine) == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_gradients_are_finite_across_the_range(griffin):
    @jax.jit
    @jax.grad
    def gradient(model):
        return (
            sum(jnp.sum(each) for each in model.equilibrium().values())
            + model.reproduction_number()
        )

    for values in (
        {},
        {"eir": 1e-9},
        {"eir": 2000, "treated": 1},
        {"PM": 0, "d1": 0, "g_inf": 0, "rho": 0, "rA": 0.2},
    ):
        assert all(
            np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient(griffin.set(values)))
        )


@pytest.mark.slow
@pytest.mark.parametrize("maternal", ["averaged", "passed"])
def test_started_at_equilibrium_it_stays_there(griffin, maternal):
    run = jm.simulate(griffin.set({"maternal": maternal, "treated": 0.4}), [2020, 2025, 2030])
    states = run.drop_vars(["clinical", "treated"])
    assert float(abs(states / states.isel(time=0) - 1).to_dataarray().max()) < 1e-6


@pytest.mark.slow
def test_after_a_change_it_settles_at_the_equilibrium_of_its_new_eir(griffin):
    model = griffin.set({**COARSE, "end": 2320, "change.density": 0.5, "change.treated": 0.5})
    found = jm.evaluate(model)
    settled = model.set({"eir": float(found["final_eir"]), "treated": 0.5})
    assert found["prevalence"] == pytest.approx(float(settled.equilibrium_prevalence()), rel=1e-4)
    # R0 is in proportion to mosquito density, once the change in treatment is taken out.
    density = [m.reproduction_number() / onward_infectiousness(m, True) for m in (model, settled)]
    assert density[1] / density[0] == pytest.approx(0.5, rel=1e-4)


@pytest.mark.slow
def test_every_tool_works_on_it(griffin):
    model = griffin.set({**COARSE, "end": 2023, "change.density": 0.6})
    found = jm.threshold(model, "change.treated", "prevalence", 0.3)["threshold"].item()
    swept = jm.sweep(model, {"change.treated": [found, found + 1e-4]})["prevalence"].values
    assert swept[0] == pytest.approx(0.3, rel=1e-4)
    slope = jm.sensitivity(model.set({"change.treated": found}), "prevalence", "change.treated")
    assert slope["derivative"].item() == pytest.approx(np.diff(swept)[0] / 1e-4, rel=1e-3)
    truth = model.equilibrium()
    survey = pd.DataFrame(
        {"place": model.axes()["age"], "start": 2020.0, "end": 2020.0, "tested": 500}
    )
    fit = jm.fit(
        model.set({"eir": 2}),
        survey.assign(count=500 * np.asarray(truth["pos_M"] / truth["prop"])),
        "eir",
    )
    assert fit.model.get("eir") == pytest.approx(10, rel=2e-3)


@pytest.mark.parametrize("classes", [1, 2, 10])
def test_mean_exposure_is_the_stated_eir_with_any_number_of_classes(griffin, classes):
    biting, weights = griffin.set({"exposure_classes": classes}).exposure()
    assert biting @ weights == pytest.approx(1, rel=1e-12)
