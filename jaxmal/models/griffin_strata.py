"""The age bands and exposure classes of the Griffin model."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmal.errors import InputError
from jaxmal.models.kinds import Scalar

DAYS = 365.0
ByAge = Float[np.ndarray, " ages"]
Strata = Float[Array, "ages classes *groups"]


@dataclasses.dataclass(frozen=True)
class AgeBands:
    """Bands by their lower edges in years. The last has no upper edge."""

    edges: tuple[float, ...]

    def __post_init__(self) -> None:
        listed = ", ".join(f"{edge:g}" for edge in self.edges)
        for low, high in itertools.pairwise(self.edges):
            if not low < high < np.inf:
                fault = f"{high:g} is repeated" if low == high else f"{high:g} comes after {low:g}"
                raise InputError(
                    f"ages is {listed}, in which {fault}. Give finite, rising lower edges."
                )
        if len(self.edges) < 2 or self.edges[0] != 0:
            raise InputError(f"ages is {listed}. Give two or more lower edges, starting with 0.")

    @property
    def labels(self) -> tuple[str, ...]:
        uppers = [*(f"{edge:g}" for edge in self.edges[1:]), ""]
        return tuple(f"{low:g}-{high}" for low, high in zip(self.edges, uppers, strict=True))

    @property
    def lower_days(self) -> ByAge:
        return DAYS * np.array(self.edges)

    @property
    def middle_days(self) -> ByAge:
        """The age at the middle of each band. The last band is taken at its lower edge."""
        return self.lower_days + np.append(np.diff(self.lower_days), 0) / 2

    @property
    def ageing(self) -> ByAge:
        """Return r, the daily rate of moving to the next band."""
        return np.append(1 / np.diff(self.lower_days), 0)

    @property
    def mothers(self) -> int:
        """The band whose immunity is passed on at birth."""
        return int(np.abs(self.middle_days - 20 * DAYS).argmin())

    def shares(self, death_rate: Array | float) -> Float[Array, " ages"]:
        """Return pi, the steady share of people in each band."""
        leaving = self.ageing + death_rate
        younger = np.tri(len(self.edges), k=-1)[:, :-1]
        # The chance of reaching each band, as a sum that is quick to compile.
        reaching = jnp.exp((younger * jnp.log(self.ageing[:-1] / leaving[:-1])[None]).sum(1))
        return reaching * death_rate / leaving

    def overlap(
        self, youngest: ArrayLike, oldest: ArrayLike, death_rate: Array | float
    ) -> Float[Array, " ages"]:
        """Compute the share of each band's people who are between two ages, in years.

        Ages are spread evenly within a band, and exponentially in the last.
        """

        def below(age: ArrayLike) -> Array:
            past = jnp.maximum(DAYS * jnp.minimum(age, 1e4) - self.lower_days, 0)
            return jnp.where(
                self.ageing > 0, jnp.minimum(past * self.ageing, 1), -jnp.expm1(-death_rate * past)
            )

        return below(oldest) - below(youngest)


def exposure_classes(
    count: int, variance: Scalar
) -> tuple[Float[Array, " classes"], Float[np.ndarray, " classes"]]:
    """Compute zeta, a log-normal relative biting rate with mean 1, and its Gauss-Hermite weights."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    biting = jnp.exp(jnp.sqrt(variance) * nodes)
    weights = weights / weights.sum()
    # The quadrature's own mean, which with few classes is well below exp(variance / 2).
    return biting / (weights * biting).sum(), weights
