"""The No-U-Turn sampler of BlackJAX, with its chains as one batch, and its diagnostics."""

import importlib
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree
from scipy import stats

from jaxmal.errors import InputError
from jaxmal.inference.problem import Posterior, Square
from jaxmal.inference.search import Report, Search

Chains = Float[np.ndarray, "chains draws entries"]
#: Iterations in one call. The metric is estimated again after some of these blocks of the warm-up.
_BLOCK = 25
_WARM_UP_BLOCKS = 12
_METRIC_BLOCKS = (4, 8)
_ACCEPTANCE = 0.85
LARGEST_R_HAT = 1.01
FEWEST_EFFECTIVE = 100


class Sample(NamedTuple):
    points: Chains
    is_divergent: Bool[np.ndarray, "chains draws"]
    log_density: Float[np.ndarray, "chains draws"]
    energy: Float[np.ndarray, "chains draws"]
    #: The number of leapfrog steps, each of which takes a gradient.
    steps: Float[np.ndarray, "chains draws"]


class Diagnostics(NamedTuple):
    """Convergence measures for each entry of the point, from split and rank-normalised chains."""

    r_hat: Float[np.ndarray, " entries"]
    effective_draws: Float[np.ndarray, " entries"]


def _blackjax() -> ModuleType:
    try:
        return importlib.import_module("blackjax")
    except ImportError:
        raise InputError("Sampling needs BlackJAX. Run: pip install 'jaxmal[bayes]'") from None


def check_sampling(chains: int, draws: int) -> None:
    if (
        not all(isinstance(count, int | np.integer) for count in (chains, draws))
        or chains < 1
        or draws < 10
    ):
        raise InputError(
            f"chains is {chains} and draws is {draws}. Give 1 chain or more, of 10 draws or more."
        )
    _blackjax()


def _block_kernel(posterior: Posterior, blackjax: ModuleType) -> Callable[..., PyTree]:
    """Build the function that runs one block of iterations, in the warm-up and after it alike."""
    transition = blackjax.nuts.build_kernel()
    _, adapt, _ = blackjax.adaptation.step_size.dual_averaging_adaptation(_ACCEPTANCE)

    def log_density(point: Array) -> Array:
        return -posterior.pure_loss(point)

    @jax.jit
    def block(key: Array, states: PyTree, tuning: PyTree, metric: Array, is_warm: Array) -> PyTree:
        def iteration(carried: PyTree, key: Array) -> PyTree:
            states, tuning = carried
            step = jnp.exp(jnp.where(is_warm, tuning.log_step_size_avg, tuning.log_step_size))
            keys = jax.random.split(key, len(states.position))
            states, info = jax.vmap(
                lambda key, state: transition(key, state, log_density, step, metric)
            )(keys, states)
            adapted = adapt(tuning, info.acceptance_rate.mean())
            tuning = jax.tree.map(lambda a, b: jnp.where(is_warm, a, b), tuning, adapted)
            drawn = Sample(
                states.position,
                info.is_divergent,
                states.logdensity,
                info.energy,
                info.num_integration_steps,
            )
            return (states, tuning), drawn

        return jax.lax.scan(iteration, (states, tuning), jax.random.split(key, _BLOCK))

    return block


def blocks_in(draws: int) -> int:
    return _WARM_UP_BLOCKS + -(-draws // _BLOCK)


def sample(
    starts: Sequence[Search], covariance: Square, draws: int, seed: int, report: Report
) -> Sample:
    """Run a chain from each start. `covariance` is the first metric."""
    blackjax = _blackjax()
    block = _block_kernel(starts[0].posterior, blackjax)
    begin_tuning = blackjax.adaptation.step_size.dual_averaging_adaptation(_ACCEPTANCE)[0]

    def tuning_from(step: float) -> PyTree:
        return jax.tree.map(np.asarray, begin_tuning(step))

    # The searches know the density and its gradient, which spares compiling those again.
    states = blackjax.mcmc.hmc.HMCState(
        np.array([start.point for start in starts]),
        -np.array([start.loss for start in starts]),
        -np.array([start.expansion.gradient for start in starts]),
    )
    tuning = tuning_from(0.1)
    blocks: list[Sample] = []
    for number, key in enumerate(jax.random.split(jax.random.key(seed), blocks_in(draws))):
        if number in _METRIC_BLOCKS:
            warm_up_points = np.concatenate([earlier.points for earlier in blocks[1:]]).reshape(
                -1, len(covariance)
            )
            trust = len(warm_up_points) / (len(warm_up_points) + 20 * len(covariance))
            covariance = trust * np.atleast_2d(np.cov(warm_up_points.T)) + (1 - trust) * covariance
            tuning = tuning_from(float(np.exp(tuning.log_step_size_avg)) / 2)
        is_warm = np.array(number >= _WARM_UP_BLOCKS)
        (states, tuning), drawn = jax.device_get(block(key, states, tuning, covariance, is_warm))
        blocks.append(drawn)
        report(1)
    columns = zip(*blocks[_WARM_UP_BLOCKS:], strict=True)
    return Sample(*(np.concatenate(column)[:draws].swapaxes(0, 1) for column in columns))


def _normal_scores(chains: Chains) -> Chains:
    flat = chains.reshape(-1, chains.shape[-1])
    shares = (stats.rankdata(flat, axis=0) - 3 / 8) / (len(flat) + 1 / 4)
    return stats.norm.ppf(shares).reshape(chains.shape)


def diagnostics(chains: Chains) -> Diagnostics:
    """Compute R-hat and the effective number of draws for each entry of the point."""
    measures = _blackjax().diagnostics
    half = chains.shape[1] // 2
    split = np.concatenate([chains[:, :half], chains[:, -half:]])
    bulk = _normal_scores(split)
    tails = _normal_scores(abs(split - np.median(split, axis=(0, 1))))

    @jax.jit
    def measured(bulk: Array, tails: Array) -> tuple[Array, Array]:
        r_hat = jnp.maximum(*map(measures.potential_scale_reduction, (bulk, tails)))
        return r_hat, measures.effective_sample_size(bulk)

    r_hat, effective = np.reshape(measured(bulk, tails), (2, -1))
    # A chain that never moved has neither.
    return Diagnostics(np.nan_to_num(r_hat, nan=np.inf), np.nan_to_num(effective))


def doubts_of(drawn: Sample, measured: Diagnostics, names: list[str]) -> tuple[str, ...]:
    """List the reasons to distrust the chains. `names` has one for each entry of the point."""
    doubts = []
    if measured.r_hat.max() > LARGEST_R_HAT:
        doubts.append(
            f"The chains disagree: R-hat is {measured.r_hat.max():.3f} for "
            f"{names[measured.r_hat.argmax()]}, and should be {LARGEST_R_HAT} or less. Take more draws."
        )
    if measured.effective_draws.min() < FEWEST_EFFECTIVE * max(len(drawn.points), 4):
        doubts.append(
            f"The chains hold only {measured.effective_draws.min():.0f} effective draws of "
            f"{names[measured.effective_draws.argmin()]}, so its interval is rough. Take more draws."
        )
    divergent = int(drawn.is_divergent.sum())
    if divergent:
        doubts.append(
            f"{divergent:,} of the sampler's {drawn.is_divergent.size:,} draws were divergent, so it "
            "may miss a part of the posterior. Give narrower priors, or free fewer parameters."
        )
    return tuple(doubts)
