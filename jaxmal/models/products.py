"""How each spray, drug and vaccine fades, as in mrc-ide/malariasimulation 3.0.0 (5f63ccd)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmal.models.griffin_people import power
from jaxmal.models.griffin_strata import DAYS
from jaxmal.models.vector_control import NET_TYPES

ByRound = Float[Array, " rounds"]
#: In hut trials, the logits of mosquitoes that die, that feed and that are deterred: each at the
#: start, and its change a day. From mrc-ide/site at 668583f.
SPRAYS = {
    "actellic": (2.025, -0.009, -2.222, 0.008, -1.232, -0.009),
    "bendiocarb": (1.095, -0.025, -1.278, 0.020, -1.697, -0.025),
    "sumishield": (0.792, -0.007, -1.382, 0.009, -0.458, -0.007),
    "ddt": (1.979, -0.014, -2.519, 0.012, -2.651, 0.004),
}
#: k0: the share that feeds in a hut with no spray.
_FEEDING = 0.699
#: Assumed: the days by which a spray is gone. By its line, DDT would deter ever more.
_SPRAY_GONE = 730
#: The share of infections cleared, and the shape and scale in days of the Weibull curve of protection.
DRUGS = {"sp-aq": (0.90, 4.3, 38.1), "dha-pq": (0.95, 4.4, 28.1), "al": (0.95, 11.3, 10.6)}
_EFFICACY_DAYS = np.array([0, 30, 90, 180, 365, 730, 1095, 1825])
#: The efficacy at those days after the third dose, and after the booster.
VACCINES = {
    "rts,s": (
        (0.7295, 0.6723, 0.5523, 0.4178, 0.3021, 0.2253, 0.1756, 0.1064),
        (0.6218, 0.5664, 0.4751, 0.3942, 0.3236, 0.2521, 0.1976, 0.1202),
    ),
    "r21": (
        (0.8119, 0.7951, 0.7593, 0.7139, 0.6597, 0.5805, 0.4987, 0.3476),
        (0.8112, 0.7983, 0.7740, 0.7464, 0.7089, 0.6383, 0.5585, 0.4005),
    ),
}
#: Ages in years.
FIRST_DOSE = 5 / 12
THIRD_DOSE = 5 / 12 + 90 / DAYS
_BOOSTER = THIRD_DOSE + 1
#: The edges of the ages over which a vaccine's efficacy is averaged. Past the last it has none.
VACCINE_AGES = np.array([THIRD_DOSE, 1, _BOOSTER, 2, 3, 4, 5, 7.5, 10, 15])
#: By measure, its products. A model holds the number of each round's, counted from 1.
PRODUCTS: dict[str, tuple[str, ...]] = {
    "nets": NET_TYPES,
    "spraying": tuple(SPRAYS),
    "smc": ("sp-aq",),
    "mda": ("dha-pq", "al"),
    "vaccine": tuple(VACCINES),
    "treatment": (),
}


def of_products(numbers: ByRound, table: Array | np.ndarray) -> Float[Array, "values rounds"]:
    """Look up the row of `table` for each round's product."""
    is_chosen = numbers[None] == np.arange(1, len(table) + 1)[:, None]
    return (is_chosen[:, None] * table[:, :, None]).sum(0)


def spray_effects(logits: Float[Array, "6 rounds"], days: ByRound) -> tuple[ByRound, ByRound]:
    """Compute the chances that a sprayed home turns a mosquito away, and that it fails to survive a feed."""
    dies, feeds, deterred = (jax.nn.sigmoid(logits[at] + logits[at + 1] * days) for at in (0, 2, 4))
    survives = feeds * (1 - deterred)
    leaves = (1 - dies - _FEEDING * feeds) * (1 - deterred) + deterred
    repelled = (1 - survives) * leaves / (dies * (1 - deterred) + leaves)
    left = jax.nn.sigmoid((_SPRAY_GONE - days) / 60)
    return left * repelled, left * (1 - survives)


def drug_protection(drug: Float[Array, "3 rounds"], days: ByRound) -> ByRound:
    """Compute the share of those dosed who cannot be infected, `days` after each round."""
    clears, shape, scale = drug
    return clears * jnp.exp(-power(jnp.minimum(days / scale, 4), shape))


@functools.cache
def vaccine_efficacies() -> Float[np.ndarray, "vaccines 2 ages"]:
    """Compute the mean efficacies between `VACCINE_AGES`, without the booster and with it."""

    def efficacy(curve: tuple[float, ...], years: np.ndarray) -> np.ndarray:
        # Past the table, it goes on fading at its last rate.
        rate = np.log(curve[-2] / curve[-1]) / np.diff(_EFFICACY_DAYS)[-1]
        past = np.maximum(DAYS * years - _EFFICACY_DAYS[-1], 0)
        return np.interp(DAYS * years, _EFFICACY_DAYS, curve) * np.exp(-rate * past)

    ages = VACCINE_AGES[:-1] + np.diff(VACCINE_AGES) * (np.arange(50)[:, None] + 0.5) / 50
    means = []
    for primary, booster in VACCINES.values():
        alone = efficacy(primary, ages - THIRD_DOSE)
        boosted = np.where(ages > _BOOSTER, efficacy(booster, ages - _BOOSTER), alone)
        means.append([alone.mean(0), boosted.mean(0)])
    return np.array(means)
