"""Effective draws a second, compiling included, beside NumPyro's NUTS on plain Diffrax.

Usage: python experiments/benchmarks/sampling.py [lynx] [valley]. It needs jaxmal[bayes] and NumPyro.

Both samplers take the same data and priors, and are judged by their worst parameter. jaxmal's time
includes its fit. On the valley the rival's own warm-up would take hours, so it is given jaxmal's
estimates and covariance for nothing, and runs one short chain.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

os.environ["JAXMAL_CACHE"] = "off"
sys.path.append(str(Path(__file__).parents[2] / "tests"))

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from inference.problems import LYNX_PRIORS, LotkaVolterra
from numpyro.diagnostics import effective_sample_size
from timing import header, row
from valley import Valley

import jaxmal as jm


def by_diffrax(model: jm.Model, times: np.ndarray) -> dict[str, jax.Array]:
    field = jm.vector_field(model, counters=True)
    jumps = field.breakpoints if len(field.breakpoints) else None
    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        model.start,
        times[-1],
        None,
        field.initial,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(1e-5, 1e-8, jump_ts=jumps),
        throw=False,
    ).ys


def report(name: str, sample: Callable[[], dict]) -> float:
    began = time.perf_counter()
    chains = jax.device_get(sample())
    seconds = time.perf_counter() - began
    effective = min(float(effective_sample_size(np.asarray(x)).min()) for x in chains.values())
    row(name, seconds, round(effective), effective / seconds)
    return effective / seconds


def chains_of(fit: jm.Fit, draws: int = 1000) -> dict:
    return {
        name: each.values for name, each in fit.sample(draws=draws).posterior["posterior"].items()
    }


def by_numpyro(kernel: numpyro.infer.NUTS, warm_up: int, draws: int, chains: int) -> dict:
    options = {"num_chains": chains, "chain_method": "vectorized", "progress_bar": False}
    run = numpyro.infer.MCMC(kernel, num_warmup=warm_up, num_samples=draws, **options)
    run.run(jax.random.key(0))
    return run.get_samples(group_by_chain=True)


def lynx() -> None:
    known = json.loads((Path(sys.path[-1]) / "reference" / "lynx_hare.json").read_text())
    data = pd.DataFrame({name: known[name] for name in ("year", "hare", "lynx")}, dtype=float)
    data = data.rename(columns={"year": "time"})
    model, free = LotkaVolterra(), [name for name in LYNX_PRIORS if name != "noise_sd"]
    priors = {
        **dict.fromkeys(["alpha", "gamma"], dist.TruncatedNormal(1, 0.5, low=0)),
        **dict.fromkeys(["beta", "delta"], dist.TruncatedNormal(0.05, 0.05, low=0)),
        **dict.fromkeys(["first_hare", "first_lynx"], dist.LogNormal(np.log(10), 1)),
    }

    def posterior() -> None:
        values = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        states = by_diffrax(model.set(values), data["time"].to_numpy())
        for name in ("hare", "lynx"):
            noise = numpyro.sample(f"noise_sd.{name}", dist.LogNormal(-1, 1))
            median = jnp.log(jnp.maximum(states[name], 1e-9))
            numpyro.sample(name, dist.LogNormal(median, noise), obs=data[name].to_numpy())

    options = {"likelihood": "lognormal", "priors": LYNX_PRIORS}
    ours = report("lynx and hare: jaxmal", lambda: chains_of(jm.fit(model, data, free, **options)))
    start = numpyro.infer.init_to_value(values={name: model.get(name) for name in free})
    kernel = numpyro.infer.NUTS(posterior, dense_mass=True, init_strategy=start)
    rival = report("lynx and hare: NumPyro", lambda: by_numpyro(kernel, 500, 1000, 4))
    row("lynx and hare: ratio", "", "", ours / rival)


def valley() -> None:
    model, edges = Valley(), 2017 + np.arange(61) / 12
    free = [f"density.{patch}" for patch in model.patches]
    free += ["recovery", "away", "amplitude", "peak", "nets"]
    means = jm.simulate(model, edges)["cases"].sum("age").values[1:]
    counts = np.random.default_rng(0).poisson(means)
    data = pd.concat(
        pd.DataFrame({"start": edges[:-1], "end": edges[1:], "place": patch, "count": column})
        for patch, column in zip(model.patches, counts.T, strict=True)
    )
    fits = []

    def ours() -> dict:
        fits.append(jm.fit(model, data, free))
        return chains_of(fits[0], 300)

    speed = report("valley: jaxmal", ours)
    draws = fits[0].draws()[free].to_numpy()
    centre, root = draws.mean(0), np.linalg.cholesky(np.cov(draws.T))

    def loss(point: dict) -> jax.Array:
        values = centre + root @ point["white"]
        cases = by_diffrax(model.set(dict(zip(free, values, strict=True))), edges)["cases"]
        return -dist.Poisson(jnp.diff(cases.sum(-1), axis=0)).log_prob(counts).sum()

    def rival() -> dict:
        kernel = numpyro.infer.NUTS(potential_fn=loss, adapt_mass_matrix=False)
        run = numpyro.infer.MCMC(kernel, num_warmup=20, num_samples=100, progress_bar=False)
        run.run(jax.random.key(0), init_params={"white": jnp.zeros(len(free))})
        return run.get_samples(group_by_chain=True)

    row("valley: ratio", "", "", speed / report("valley: NumPyro, with a head start", rival))


header("posterior and sampler", "seconds", "effective draws", "a second")
for case in sys.argv[1:] or ("lynx", "valley"):
    {"lynx": lynx, "valley": valley}[case]()
