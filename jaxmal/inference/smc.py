"""Sequential Monte Carlo, from a reference distribution to a posterior, with no gradients.

The particles are reweighted, resampled and moved at a series of temperatures. A move is a
Metropolis step of preconditioned Crank-Nicolson (pCN) about a Student distribution that is fitted
to the particles. Its steps stay long in many dimensions, where a random walk's would not.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize, stats

from jaxmal.inference.importance import Weights, effective_share, resampled
from jaxmal.inference.problem import Positions
from jaxmal.inference.ridges import Standard

#: Each temperature keeps this share of the effective draws.
_KEPT = 0.5
_ACCEPTANCE = 0.3
#: Particles have mixed once no axis is correlated more than this with where they were resampled.
_MIXED_ON_THE_WAY = 0.5
_MIXED_AT_THE_END = 0.25
_MOST_MOVES = 60


class Particles(NamedTuple):
    standard: Standard
    points: Positions
    expected: Float[np.ndarray, "points rows"]
    #: The log-density of the posterior.
    log_density: Weights

    @property
    def log_weights(self) -> Weights:
        return self.log_density - log_reference(self.standard)

    def take(self, rows: np.ndarray) -> "Particles":
        return Particles(*(column[rows] for column in self))

    def joined(self, others: "Particles") -> "Particles":
        return Particles(*map(np.concatenate, zip(self, others, strict=True)))


class Tempered(NamedTuple):
    particles: Particles
    #: Whether they reached the posterior, and mixed there.
    is_complete: bool


def _degrees_of_freedom(dimensions: int) -> int:
    """Choose the reference's tails: heavy ones bound the weights, but cost draws in many dimensions."""
    return 6 + 2 * dimensions


def log_reference(standard: Standard) -> Weights:
    """Give the log-density of the standard Student distribution, but for a constant."""
    dimensions = standard.shape[1]
    freedom = _degrees_of_freedom(dimensions)
    return -(freedom + dimensions) / 2 * np.log1p((standard**2).sum(1) / freedom)


def reference_draws(count: int, dimensions: int, random: np.random.Generator) -> Standard:
    """Draw from the reference by a Sobol sequence, which takes much of the noise out of quantiles."""
    uniform = stats.qmc.Sobol(dimensions + 1, rng=random).random(count).clip(1e-10, 1 - 1e-10)
    freedom = _degrees_of_freedom(dimensions)
    scales = np.sqrt(freedom / stats.chi2.ppf(uniform[:, :1], freedom))
    return scales * stats.norm.ppf(uniform[:, 1:])


def next_temperature(log_weights: Weights, temperature: float = 0.0) -> float:
    """Find the highest temperature, up to 1, at which enough of the usable draws keep their weight."""
    usable = log_weights[np.isfinite(log_weights)]

    def surplus(log_rise: float) -> float:
        return effective_share(np.exp(log_rise) * usable) - _KEPT

    highest = np.log(1 - temperature)
    if len(usable) < 2 or surplus(-40) < 0:
        return temperature
    if surplus(highest) >= 0:
        return 1.0
    return temperature + float(np.exp(optimize.brentq(surplus, -40, highest, xtol=0.01)))


def _mean_and_root(standard: Standard) -> tuple[np.ndarray, Float[np.ndarray, "axes axes"]]:
    """Estimate the particles' mean and a root of their covariance, less what chance alone would give."""
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(standard.T)))
    # Marchenko and Pastur's bounds, for the third or so of the particles that are distinct.
    noise = np.sqrt(3 * standard.shape[1] / len(standard))
    usual = np.median(values)
    is_chance = (values > usual * max(1 - noise, 0) ** 2) & (values < usual * (1 + noise) ** 2)
    variances = np.where(is_chance, values[is_chance].mean() if is_chance.any() else 0, values)
    return standard.mean(0), vectors * np.sqrt(np.maximum(variances, 1e-8))


def _correlation(before: np.ndarray, after: np.ndarray) -> float:
    before = before - before.mean(0)
    after = after - after.mean(0)
    sizes = np.sqrt((before**2).sum(0) * (after**2).sum(0))
    return float(np.where(sizes > 0, (before * after).sum(0) / np.maximum(sizes, 1e-300), 1).max())


def tempered(
    particles: Particles,
    evaluate: Callable[[Standard], Particles],
    can_go_on: Callable[[], bool],
    random: np.random.Generator,
) -> Tempered:
    """Take draws from the reference to the posterior, or as far as `can_go_on` allows."""
    count, dimensions = particles.standard.shape
    freedom = _degrees_of_freedom(dimensions)
    temperature = 0.0
    step = 1.0
    has_mixed = False

    def log_target(sample: Particles) -> Weights:
        return log_reference(sample.standard) + temperature * sample.log_weights

    # The first reweighting takes no solves, so it is always done.
    while temperature == 0 or (temperature < 1 and can_go_on()):
        rise = next_temperature(particles.log_weights, temperature) - temperature
        if not rise > 0:
            break
        temperature = min(temperature + rise, 1.0)
        particles = particles.take(resampled(rise * particles.log_weights, random))
        origins = particles.standard
        has_mixed = False
        for move in range(_MOST_MOVES):
            if not can_go_on():
                break
            if move % 5 == 0:
                mean, root = _mean_and_root(particles.standard)
            white = np.linalg.solve(root, (particles.standard - mean).T).T
            scales = (freedom + (white**2).sum(1)) / random.chisquare(freedom + dimensions, count)
            noise = np.sqrt(scales)[:, None] * random.standard_normal(white.shape)
            proposed = np.sqrt(1 - step**2) * white + step * noise
            trial = evaluate(mean + proposed @ root.T)
            log_ratio = log_target(trial) - log_target(particles)
            log_ratio += log_reference(white) - log_reference(proposed)
            is_accepted = -random.exponential(size=count) < log_ratio
            particles = particles.joined(trial).take(np.arange(count) + count * is_accepted)
            step = min(step * np.exp(2 * (is_accepted.mean() - _ACCEPTANCE)), 1.0)
            allowed = _MIXED_AT_THE_END if temperature == 1 else _MIXED_ON_THE_WAY
            has_mixed = _correlation(origins, particles.standard) < allowed
            if has_mixed:
                break
    return Tempered(particles, temperature == 1 and has_mixed)
