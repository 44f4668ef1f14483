"""Local and global sensitivity against finite differences and known indices."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from differences import assert_derivatives_match_differences
from toys import Decay, Sis, logistic

import jaxmal as jm


@pytest.mark.slow
def test_every_derivative_of_the_assembly_model(assembly):
    model = assembly.set(
        {"connectedness": 0.4, "biting_rate.patch2": 13, "mda.coverage.patch2": 0.5}
    )
    result = assert_derivatives_match_differences(model, "incidence.patch2")
    assert (result["derivative"].sel(parameter=["mda.start.patch1", "scale_up.start"]) != 0).all()


def test_command_gives_elasticities(cli):
    Path("s.toml").write_text('model = "Decay"')
    assert cli("sensitivity s.toml --outcome A")[0] == 0
    table = pd.read_csv("results/sensitivity.csv")
    assert list(table.columns[:4]) == ["parameter", "value", "derivative", "elasticity"]
    expected = {"people": 1, "rate": -1, "boost": -0.5, "opens": 0, "lasts": -0.5}
    assert dict(zip(table["parameter"], table["elasticity"], strict=True)) == pytest.approx(
        expected, abs=1e-6
    )


def test_sensitivity_of_a_threshold():
    result = jm.sensitivity(Decay(), "A", solve_for="boost", level=100)
    root = 4 * np.log(10) - 4
    expected = {"people": 4 / 1000, "rate": -8, "opens": 0, "lasts": -4 * root}
    assert result["derivative"].to_series().to_dict() == pytest.approx(expected, rel=1e-5, abs=1e-5)
    with pytest.raises(jm.InputError, match="already_met"):
        jm.sensitivity(Decay(), "A", solve_for="boost", level=900)


def test_through_time():
    result = jm.sensitivity_over_time(Sis(), "prevalence", ["beta", "recovery"])
    t = result["time"].values
    by_beta = (logistic(t, beta=6 + 1e-6) - logistic(t, beta=6 - 1e-6)) / 2e-6
    np.testing.assert_allclose(result["derivative"].sel(parameter="beta"), by_beta, atol=1e-7)
    np.testing.assert_allclose(result["elasticity"][:, 0], 6 * by_beta / logistic(t), atol=1e-5)


def test_one_range_has_all_the_variance():
    result = jm.global_sensitivity(Decay(), "A", {"rate": (0.1, 0.9)})
    assert (result["first"].item(), result["total"].item()) == pytest.approx((1, 1), abs=0.01)


def test_sobol_indices_of_the_ishigami_function():
    class Ishigami(jm.Model):
        compartments = ("X",)
        end: float = jm.setting(0.1)
        a: float = jm.parameter(0, range="(-inf, inf)")
        b: float = jm.parameter(0, range="(-inf, inf)")
        c: float = jm.parameter(0, range="(-inf, inf)")

        def initial(self):
            return {"X": 20 + jnp.sin(self.a) * (1 + 0.1 * self.c**4) + 7 * jnp.sin(self.b) ** 2}

        def flows(self, y, now):
            return []

    result = jm.global_sensitivity(
        Ishigami(), "X", dict.fromkeys("abc", (-np.pi, np.pi)), samples=4096
    )
    one, two, both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    variance = one + two + both
    for order, parts in {"first": [one, two, 0], "total": [one + both, two, both]}.items():
        exact = np.array(parts) / variance
        np.testing.assert_allclose(result[order], exact, atol=0.01)
        assert ((result[f"{order}_lower"] < exact) & (exact < result[f"{order}_upper"])).all()
        assert (result[f"{order}_upper"] - result[f"{order}_lower"]).max() < 0.15
    assert float(result["mean_absolute_derivative"][1]) == pytest.approx(14 / np.pi, rel=0.01)
    assert float(result["derivative_bound"][1]) == pytest.approx(4 * 24.5 / variance, rel=0.01)
    with pytest.raises(jm.InputError, match="power of two"):
        jm.global_sensitivity(Ishigami(), "X", {"a": (0, 1)}, samples=1000)
