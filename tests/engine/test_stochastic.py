"""Random counts against SciPy's distributions, and their means against the ODE."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from toys import Decay, Sis

import jaxmal as jm
from jaxmal.engine.binomial import binomial, poisson

UNIFORM = (np.arange(200_000) + 0.5) / 200_000


@pytest.mark.parametrize(
    ("trials", "chance"),
    [
        (0, 0.3),
        (5, 0),
        (5, 1),
        (7, 0.4),
        (9000, 1e-3),
        (25, 0.5),
        (40, 0.9),
        (1e6, 1.3e-5),
        (1e7, 0.2),
    ],
)
def test_binomial_counts(trials, chance):
    counts = np.asarray(jax.jit(binomial)(UNIFORM, trials * np.ones(1), chance * np.ones(1)))
    values, repeats = np.unique(counts, return_counts=True)
    exact = stats.binom(trials, chance)
    assert np.abs(repeats.cumsum() / counts.size - exact.cdf(values)).max() < 1.5e-3
    assert counts.mean() == pytest.approx(exact.mean(), rel=1e-4)
    assert counts.var() == pytest.approx(exact.var(), rel=0.01)


def test_poisson_counts():
    counts = jax.jit(poisson)(UNIFORM, np.full(1, 2.5))
    np.testing.assert_array_equal(counts, stats.poisson(2.5).ppf(UNIFORM))


@pytest.mark.slow
def test_survivors_are_binomial_and_so_is_elimination():
    class Fading(Decay):
        def outcomes(self):
            return {"A": jm.Level("A", self.end, elimination=1)}

    runs = jm.simulate_stochastic(Fading(people=6), 4000, seed=3, bias=0.004)
    exact = stats.binom(6, np.exp(-1.5))
    observed = np.bincount(runs["outcome_value"].values[:, 0].astype(int), minlength=7)
    assert np.abs(observed.cumsum() / 4000 - exact.cdf(range(7))).max() < 0.025
    assert (
        runs["elimination_probability_lower"] < exact.pmf(0) < runs["elimination_probability_upper"]
    )
    assert jm.bands(runs, 0.9)["A"][-1].values.tolist() == exact.ppf([0.05, 0.5, 0.95]).tolist()
    assert (runs["population"] == 6).all()


@pytest.mark.slow
def test_a_seed_gives_the_same_runs_however_they_are_chunked():
    def runs(count, seed=1, **options):
        result = jm.simulate_stochastic(Decay(), count, seed=seed, draw=True, **options)
        return result["A"].values

    whole = runs(70)
    np.testing.assert_array_equal(runs(9, chunk_size=4, devices=1), whole[:9])
    assert len(np.unique(whole[:, 1:], axis=0)) == 70
    assert (runs(70, seed=2) != whole).any()


@pytest.mark.slow
def test_parameters_are_drawn_from_their_intervals():
    runs = jm.simulate_stochastic(Decay(people=1e9), 2000, seed=1, draw=True, times=[2], bias=0.004)
    rates = runs["drawn"].sel(parameter="rate")
    assert np.quantile(rates, [0.025, 0.975]) == pytest.approx([0.4, 0.6], abs=0.01)
    np.testing.assert_allclose(runs["A"][:, -1], 1e9 * np.exp(-2 * rates - 0.5), rtol=0.01)


@pytest.mark.slow
def test_a_large_village_follows_the_ode_and_a_small_one_has_whole_people(assembly):
    large = assembly.set({"population": 1e10, "start": 2016, "end": 2020})
    runs = jm.simulate_stochastic(large, 8, seed=1, since=2017.5)
    exact = jm.evaluate(large)
    np.testing.assert_allclose(
        runs["outcome_value"].mean("replicate"), list(exact.values()), rtol=0.02
    )
    small = jm.simulate_stochastic(large.set({"population": 250}), 8, seed=1, since=2017.5)
    people = small[list(assembly.compartments)].sel(time=slice(2017.55, None)).to_dataarray()
    assert ((people >= 0) & (people % 1 == 0)).all()


@pytest.mark.slow
def test_people_who_move_are_conserved_and_follow_the_ode():
    values = {
        "start": 2012,
        "end": 2013.5,
        "window.end": 2013.5,
        "birth_rate": 0,
        "population": 1e10,
    }
    model = jm.load("mpumalanga-2015").set({**values, "interventions": False})
    runs = jm.simulate_stochastic(model, 2, seed=1, chunk_size=2)
    assert (runs["population"].sum(["patch", "group"]) == 6e10).all()
    exact = jm.simulate(model)
    for name in ("population", "IU"):
        np.testing.assert_allclose(runs[name][0, -1], exact[name][-1], rtol=0.02, atol=100)


@pytest.mark.slow
def test_command(cli):
    jm.save_scenario(Decay(), "s.toml")
    assert "Give --seed" in cli("simulate s.toml --replicates 50")[2]
    assert cli("simulate s.toml --replicates 50 --seed 1")[0] == 0
    assert len(pd.read_csv("results/replicates.csv")) == 50 * 25
    last = pd.read_csv("results/replicates_bands.csv").tail(3)
    assert list(last["quantile"]) == [0.025, 0.5, 0.975]
    assert last["A"].iloc[0] < 1000 * np.exp(-1.5) < last["A"].iloc[2]


@pytest.mark.slow
def test_a_delay_in_a_few_people_never_makes_a_rate_negative():
    class Lagged(Sis):
        def lags(self, y):
            return {"past": jm.Lag(y.I / y.population, 0.1037, 0.2)}

        def flows(self, y, now):
            return [jm.Flow("S", "I", self.beta * now.past), jm.Flow("I", "S", self.recovery)]

    runs = jm.simulate_stochastic(Lagged(people=50), 64, seed=1)
    assert 0.3 < runs["elimination_probability"].item() < 1


@pytest.mark.slow
def test_counts_are_whole_periods_though_an_outcome_ends_within_one():
    runs = jm.simulate_stochastic(Decay(), 20, seed=0, times=[0, 1, 2])
    assert runs["time"].values.tolist() == [0, 1, 2]
    np.testing.assert_array_equal(runs["moved"][:, 1:], runs["B"].diff("time"))


def test_proportions_are_refused():
    with pytest.raises(jm.InputError, match="whole people"):
        jm.simulate_stochastic(Decay(people=0.99), 20, seed=0)


class Chain(jm.Model):
    """Each infection causes others and ends, in a population too large to matter."""

    compartments = ("I",)
    patches = ("here",)
    end = 1
    births: float = jm.parameter(52.0)
    deaths: float = jm.parameter(52.0)
    first: float = jm.parameter(40.0, by="patch")

    def initial(self):
        return {"I": self.first}

    def flows(self, y, now):
        return [
            jm.Flow(None, "I", self.births * y.I, count="cases"),
            jm.Flow("I", None, self.deaths),
        ]

    def outcomes(self):
        return {"I": jm.Level("I", 1, elimination=1)}


def within_sampling_error(share, exact, runs):
    return abs(share - exact) < 3 * np.sqrt(exact * (1 - exact) / runs) + 0.004


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "exact"),
    [
        ({"births": 100, "deaths": 100, "first": 100}, (100 / 101) ** 100),
        ({"births": 4, "deaths": 2, "first": 1}, 2 * (np.e**2 - 1) / (4 * np.e**2 - 2)),
    ],
)
def test_the_chance_that_a_chain_dies_out(values, exact):
    runs = jm.simulate_stochastic(Chain().set(values), 8000, seed=1, times=[0, 1])
    assert within_sampling_error(runs["elimination_probability"].item(), exact, 8000)
    assert 0.002 < runs.bias <= 0.02


@pytest.mark.slow
def test_an_epidemic_in_a_village_matches_its_master_equation():
    infected = np.arange(51)
    up, down = 30 * infected * (1 - infected / 50), 26.0 * infected
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    times = [0.1, 0.25, 0.5]
    exact = np.array([linalg.expm(generator * time)[1] for time in times])
    model = Sis(people=50, beta=30, recovery=26, end=0.5)
    runs = jm.simulate_stochastic(model, 30_000, seed=2, times=times, infected="I")
    assert within_sampling_error(runs["all_clear"].values, exact[:, 0], 30_000).all()
    assert (
        stats.kstest(
            runs["I"][:, 0], lambda x: exact[0].cumsum()[x.astype(int)], alternative="greater"
        ).statistic
        < 0.02
    )
    np.testing.assert_allclose(
        runs["I"].var("replicate"), exact @ infected**2 - (exact @ infected) ** 2, rtol=0.12
    )


@pytest.mark.slow
def test_the_chance_that_all_patches_are_clear_at_once():
    model = Chain(births=2.0, deaths=2.0).set(patches=["a", "b"], first=[1, 3], end=2)
    runs = jm.simulate_stochastic(model, 4000, seed=1, infected="I", outcomes=["I", "I.total"])
    of_one = 2 * runs["time"].values / (1 + 2 * runs["time"].values)
    assert within_sampling_error(runs["clear"].sel(patch="b").values, of_one**3, 4000).all()
    assert within_sampling_error(runs["all_clear"].values, of_one**4, 4000).all()
    chances = jm.to_table(runs, "elimination").set_index("outcome")
    at_one_year = runs["all_clear"].sel(time=1).item()
    assert chances.loc["I.a", "elimination_probability_everywhere"] == at_one_year
    assert chances.loc["I.total", "elimination_probability"] == at_one_year
    assert "nobody is in I" in jm.plot(runs, "elimination").get_suptitle()

    by_cases = jm.simulate_stochastic(model, 4000, seed=1)
    quiet = (by_cases["cases"].sel(time=slice(1.01, 2)).sum(["time", "patch"]) == 0).mean()
    assert (np.isnan(by_cases["all_clear"][11]), by_cases["all_clear"][-1]) == (True, quiet)
