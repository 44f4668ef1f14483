"""Equinox modules in a model's fields."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxmal as jm

DAYS = np.arange(1.0, 41)


class Learned(jm.Model):
    time_unit = "day"
    compartments = ("S", "I", "R")
    end = 40

    contacts: eqx.Module

    def initial(self):
        return {"S": 9950.0, "I": 50.0}

    def rate(self, share):
        return jax.nn.softplus(self.contacts(10 * share[None])[0])

    def flows(self, y, now):
        share = y.I / y.population
        return [jm.Flow("S", "I", self.rate(share) * share, count="cases"), jm.Flow("I", "R", 0.25)]


class Caution(eqx.Module):
    fear: jax.Array

    def __call__(self, x):
        return jnp.log(jnp.expm1(0.9 / (1 + self.fear * x)))


def network(seed=0, width=8, activation=jnp.tanh):
    return Learned(eqx.nn.MLP(1, 1, width, 1, activation, key=jax.random.key(seed)))


@pytest.fixture(scope="module")
def counts():
    means = jm.simulate(Learned(Caution(jnp.array(0.8))), DAYS)["cases"].values
    return np.random.default_rng(0).poisson(means)


def test_weights_are_saved_as_text(tmp_path):
    jm.save_scenario(network(1), path := tmp_path / "network.toml")
    assert eqx.tree_equal(jm.load(path, network()).contacts, network(1).contacts)
    with pytest.raises(jm.InputError, match="does not fit the model's module"):
        jm.load(path, network(width=4))
    with pytest.raises(jm.InputError, match="needs contacts"):
        jm.load(path)
    eqx.tree_serialise_leaves(tmp_path / "leaves", network(1))
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(tmp_path / "leaves", network()), network(1))


def test_an_init_of_its_own_needs_to_set_only_the_module():
    class Keyed(Learned):
        extra: float = jm.parameter(2.0)

        def __init__(self, key):
            self.contacts = eqx.nn.Linear(1, 1, key=key)

    model = Keyed(jax.random.key(0)).set({"contacts.bias_0": 3.0})
    assert (model.extra, model.end, model.contacts.bias.tolist()) == (2, 40, [3])


@pytest.mark.slow
def test_optax_trains_one_with_corners(counts):
    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def loss(model):
        means = jm.solve(model, DAYS)["cases"]
        return (means - counts * jnp.log(means / counts) - counts).sum()

    model, optimiser = (
        network(activation=jax.nn.relu).set({"solver.steps_per_year": 730}),
        optax.adam(0.05),
    )
    path = "contacts.layers_0_weight_2"
    above, below = (loss(model.set({path: model.get(path) + h}))[0] for h in (1e-6, -1e-6))
    assert loss(model)[1].contacts.layers[0].weight[2, 0] == pytest.approx(
        float(above - below) / 2e-6, 1e-5
    )
    state = optimiser.init(eqx.filter(model, eqx.is_inexact_array))
    for _ in range(150):
        value, slopes = loss(model)
        changes, state = optimiser.update(slopes, state)
        model = eqx.apply_updates(model, changes)
    assert value < 40  # Half the deviance, which is about 20 for the truth.


@pytest.mark.slow
def test_a_fit_recovers_the_force_of_infection(counts):
    with warnings.catch_warnings():
        # The posterior of a network's weights is far from normal.
        warnings.filterwarnings("ignore", "The draws of this fit fail their check")
        fit = jm.fit(network(), pd.DataFrame({"day": DAYS, "count": counts}), "contacts")
    assert isinstance(fit.model.contacts, eqx.nn.MLP) and "25 weights were fitted" in repr(fit)
    shares = jnp.linspace(0.01, 0.12, 12)
    np.testing.assert_allclose(jax.vmap(fit.model.rate)(shares), 0.9 / (1 + 8 * shares), rtol=0.05)
