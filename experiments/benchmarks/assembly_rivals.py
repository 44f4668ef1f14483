"""One panel of the preset assembly-2021 without jaxmal: plain Diffrax, SciPy and Numba.

Each takes rows of (connectedness, coverage in patch 2) and gives the incidence in patch 2.
Time is in years from 2007.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy.integrate import odeint

BITES, DEATH = 16 / 1.7, 365 / 14
BETA = 365 / 3 * 0.23 * 0.5 * BITES / (0.23 * BITES + DEATH) * (36.5 + DEATH) / 36.5
START = np.array([0.49875, 0, 0.0025, 0, 0.49875, 0, 0, 0, 0])
MONTHS = 13 - np.arange(14)[::-1] / 12
JUMPS = (11.0, 11.75, 12.0)
DOSING_1 = -4 * np.log(0.2)


def in_time(t: Any, xp: Any) -> tuple:
    """Beta, tau, screening, clearance, waning, failure, and whether MDA is under way."""
    late, later = 1.0 * (t >= 11), 1.0 * (t >= 12)
    ramp = late * (t - 11) - later * (t - 12)
    beta = BETA * (1 + 0.7 * xp.cos(2 * np.pi * t)) * (0.79 - 0.06 * ramp)
    failure = 0.05 + (late - later) * 0.1 * (t - 12) + later * (0.15 * (t - 12) - 0.05)
    drug = 365 / (14 - 7 * late), 365 / (16 + 7 * late)
    return beta, 0.225 + 0.405 * ramp, 0.9 * ramp, *drug, failure, (t >= 11.75) - later


def totals(p: Any) -> tuple:
    people = p[0] + p[1] + p[2] + p[3] + p[4] + p[5] + p[6] + p[7]
    return people, p[1] + p[5] + 0.55 * p[2] + 0.17 * p[3]


def patch(p: Any, n: Any, lam: Any, m: Any, now: Any) -> tuple:
    s, ic, ia, iu, r, tr, sd, rd = p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7]
    tau, screened, clear, wane, fail = now[1], now[2], now[3], now[4], now[5]
    new = lam * (0.9 * s + 0.2 * (r + iu + ia))
    patent = lam * (0.1 * s + 0.8 * (r + iu) - 0.2 * ia) + 365 / 3 * ic + fail * clear * tr
    return (
        0.02 * n - (0.023 + lam + m) * s + 0.5 * r + wane * sd,
        0.001 * (1 - 0.99 * screened) * n - (0.023 + 365 / 3 + m) * ic + (1 - tau) * new,
        0.001 * (1 - 0.87 * screened) * n - (0.023 + 365 / 60 + m) * ia + patent,
        0.001 * (1 - 0.44 * screened) * n - (3.673 + lam + m) * iu + 365 / 60 * ia,
        3.65 * iu + wane * rd - (0.523 + lam + m) * r,
        tau * new + m * (ic + ia + iu) - (0.023 + clear) * tr,
        0.5 * rd + m * s - (0.023 + wane) * sd,
        (1 - fail) * clear * tr + m * r - (0.523 + wane) * rd,
        new,
    )


def two_patches(totals: Callable, patch: Callable) -> Callable:
    def field(one: Any, two: Any, now: Any, mix: Any, dosing: Any) -> tuple:
        (n1, i1), (n2, i2) = totals(one), totals(two)
        pooled = mix * (i1 + i2) / (n1 + n2)
        first = patch(one, n1, now[0] * ((1 - mix) * i1 / n1 + pooled), now[6] * DOSING_1, now)
        return first + patch(two, n2, now[0] * ((1 - mix) * i2 / n2 + pooled), now[6] * dosing, now)

    return field


field = two_patches(totals, patch)


def incidence(second: Any) -> Any:
    return (1000 * (second[1:, 8] - second[:-1, 8]) / second[1:, :8].sum(1)).sum()


@functools.partial(jax.jit, static_argnums=1)
@functools.partial(jax.vmap, in_axes=(0, None))
def plain_diffrax(point: Any, tolerance: float) -> Any:
    dosing = jnp.array([DOSING_1, -4 * jnp.log1p(-point[1])])

    def change(t: Any, y: Any, _: None) -> Any:
        now, (n, infectious), mix = in_time(t, jnp), totals(y), point[0] / 2
        lam = now[0] * ((1 - mix) * infectious / n + mix * infectious.sum() / n.sum())
        return jnp.stack(patch(y, n, lam, now[6] * dosing, now))

    control = diffrax.PIDController(rtol=tolerance, atol=tolerance / 1e4, jump_ts=jnp.array(JUMPS))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Tsit5(),
        0.0,
        13.0,
        0.01,
        jnp.stack([START, START], axis=1),
        saveat=diffrax.SaveAt(ts=MONTHS),
        stepsize_controller=control,
    )
    return incidence(solution.ys[:, :, 1])


def scipy_loop(points: np.ndarray, tolerance: float) -> np.ndarray:
    def change(y: np.ndarray, t: float, mix: float, dosing: float) -> tuple:
        values = y.tolist()
        return field(values[:9], values[9:], tuple(map(float, in_time(t, np))), mix, dosing)

    results = []
    for connectedness, coverage in points.tolist():
        y, saved = np.tile(START, 2), []
        arguments = connectedness / 2, float(-4 * np.log1p(-coverage))
        for a, b in itertools.pairwise((0.0, *JUMPS, 13.0)):
            months = MONTHS[(a < MONTHS) & (b >= MONTHS)]
            options = {"rtol": tolerance, "atol": tolerance / 1e4, "mxstep": 10**5}
            ys = odeint(change, y, [a, *months, b], arguments, tcrit=[b], **options)
            y, saved = ys[-1], [*saved, *ys[1:-1]]
        results.append(incidence(np.array(saved)[:, 9:]))
    return np.array(results)


inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")
compiled_field = inlined(two_patches(inlined(totals), inlined(patch)))
LANES = 32


@inlined
def _nine(z: np.ndarray, q: int) -> tuple:
    w = LANES
    low = z[q], z[q + w], z[q + 2 * w], z[q + 3 * w], z[q + 4 * w]
    return (*low, z[q + 5 * w], z[q + 6 * w], z[q + 7 * w], z[q + 8 * w])


@numba.njit(fastmath=True, error_model="numpy")
def _slopes(z: np.ndarray, k: np.ndarray, at: np.ndarray, values: np.ndarray) -> None:
    now = at[0], at[1], at[2], at[3], at[4], at[5], at[6]
    for q in range(LANES):
        two = _nine(z, q + 9 * LANES)
        slopes = compiled_field(_nine(z, q), two, now, values[q], values[LANES + q])
        for j in range(18):
            k[j * LANES + q] = slopes[j]


@numba.njit(fastmath=True, error_model="numpy")
def _rk4(values: np.ndarray, table: np.ndarray, per_year: int) -> np.ndarray:
    results, before, h = np.zeros(LANES), np.zeros(LANES), 1 / per_year
    y = np.repeat(np.concatenate((START, START)), LANES)
    z, k, total = y.copy(), y.copy(), y.copy()
    for step in range(13 * per_year):
        for at, weight, reach in ((0, 1.0, 0.5), (1, 2.0, 0.5), (1, 2.0, 1.0), (2, 1.0, 0.0)):
            _slopes(z, k, table[step, at], values)
            for i in range(18 * LANES):
                total[i] += weight * h / 6 * k[i]
                z[i] = y[i] + reach * h * k[i]
        for i in range(18 * LANES):
            y[i] = z[i] = total[i]
        if (step + 1) % (per_year // 12) == 0:
            for q in range(LANES):
                two = _nine(y, q + 9 * LANES)
                if 12 * step >= 143 * per_year:
                    results[q] += 1000 * (two[8] - before[q]) / sum(two[:8])
                before[q] = two[8]
    return results


@numba.njit(parallel=True)
def _all_chunks(values: np.ndarray, table: np.ndarray, per_year: int) -> np.ndarray:
    results = np.zeros((len(values), LANES))
    for chunk in numba.prange(len(values)):
        results[chunk] = _rk4(values[chunk], table, per_year)
    return results


def numba_rk4(points: np.ndarray, per_year: int) -> np.ndarray:
    """On all cores, with points side by side for SIMD and the time functions tabulated."""
    times = (np.arange(13 * per_year)[:, None] + [1e-9, 0.5, 1 - 1e-9]) / per_year
    chunks = np.resize(points, (-(-len(points) // LANES), LANES, 2))
    values = np.concatenate([chunks[..., 0] / 2, -4 * np.log1p(-chunks[..., 1])], axis=1)
    return _all_chunks(values, np.stack(in_time(times, np), axis=-1), per_year).ravel()[
        : len(points)
    ]
