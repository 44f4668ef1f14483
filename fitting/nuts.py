"""NUTS on jaxmal's log-density, with BlackJAX and ArviZ. It needs the extra: jaxmal[bayes]."""

from typing import Any

import arviz
import blackjax
import jax
import numpy as np
import pandas as pd

import jaxmal as jm


def sample(density: jm.LogDensity, draws: int = 300, chains: int = 2, seed: int = 0) -> Any:
    """The posterior and its divergences, as ArviZ data."""

    def chain(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        warm_key, draw_key = jax.random.split(key)
        warmup = blackjax.window_adaptation(blackjax.nuts, density, is_mass_matrix_diagonal=False)
        (state, tuned), _ = warmup.run(warm_key, jax.numpy.asarray(density.initial), num_steps=200)

        def step(state: Any, key: jax.Array) -> Any:
            state, info = blackjax.nuts(density, **tuned).step(key, state)
            return state, (state.position, info.is_divergent)

        return jax.lax.scan(step, state, jax.random.split(draw_key, draws))[1]

    free, diverging = jax.device_get(
        jax.lax.map(chain, jax.random.split(jax.random.key(seed), chains))
    )
    groups = {"posterior": density.constrain(free), "sample_stats": {"diverging": diverging}}
    return (
        arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    )


if __name__ == "__main__":
    village = jm.load("assembly").set({"patches": ["village"], "start": 2016, "population": 50_000})
    months = 2017 + np.arange(25) / 12
    means = jm.simulate(village, months)["treated"][1:, 0]
    synthetic = pd.DataFrame(
        {"start": months[:-1], "end": months[1:], "count": np.random.default_rng(0).poisson(means)}
    )
    density = jm.LogDensity(
        village, synthetic, ["biting_rate", "mda.coverage"], priors={"biting_rate": (8, 32)}
    )
    print(
        "Synthetic counts, from a biting rate of 16 and a coverage of 0.8.",
        arviz.summary(sample(density)),
        sep="\n",
    )
