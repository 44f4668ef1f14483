"""How observations scatter about what a model predicts.

A family's noise is the unknowns that set its spread, such as a dispersion. Its link is the scale on
which predictions are nearest to linear in the parameters: the logarithm, unless they can be negative.
"""

import abc
import inspect
import numbers
from collections.abc import Callable, Collection
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jaxmal.errors import InputError, suggest
from jaxmal.inference.elementwise import Elementwise, Numbers, array_functions, special_functions

Rows = Float[np.ndarray, "... rows"]
_LOG_ROOT_TAU = float(np.log(2 * np.pi) / 2)
_ALMOST_ONE = 1 - 1e-12
#: NumPy draws no Poisson count with a far larger mean.
_LARGEST_MEAN = 1e15
#: A user's likelihood whose first argument has one of these names has its arguments swapped.
_NAMES_OF_A_PREDICTION = ("expected", "predicted", "mean", "mu", "fitted")


class Observations(NamedTuple):
    #: A count or a measurement; or 1 if an outcome reached elimination.
    value: Rows
    #: The number tested in a survey, or an outcome's level of elimination.
    reference: Rows
    #: Dispersion beyond the usual, for a count that is taken to be an outlier.
    excess: Rows


class Scores(NamedTuple):
    """The slope of each row's log-density, and Fisher's information."""

    #: By the prediction, on the scale of the link.
    score: Rows
    weight: Rows
    #: By the logarithm of each unknown of the noise.
    noise_scores: tuple[Rows, ...] = ()
    noise_weights: tuple[Rows, ...] = ()


class Family(abc.ABC):
    """A distribution of observations about a prediction. Methods take the noise in `noise_starts`' order."""

    name: ClassVar[str]
    #: Whether it observes whole people.
    is_of_counts: ClassVar[bool] = False
    has_log_link: ClassVar[bool] = True
    can_draw: ClassVar[bool] = True

    def noise_starts(self, values: Rows) -> dict[str, float]:
        """Name each unknown of the noise, with the value at which its search begins."""
        return {}

    def fault_in(self, values: Rows) -> str:
        """Say what is wrong with `values` if this family cannot give them, or give an empty string."""
        return "a count that is negative" if (values < 0).any() else ""

    @abc.abstractmethod
    def log_density(
        self, observed: Observations, expected: Numbers, *noise: Numbers
    ) -> Numbers: ...

    @abc.abstractmethod
    def scores(self, observed: Observations, expected: Rows, *noise: Rows) -> Scores: ...

    def draw(
        self, random: np.random.Generator, observed: Observations, expected: Rows, *noise: Rows
    ) -> Rows:
        """Draw new observations. A family that cannot be drawn from gives the prediction itself."""
        return expected

    def residuals(self, observed: Observations, expected: Rows, *noise: Rows) -> Rows:
        """Compute Pearson's residuals."""
        scores = self.scores(observed, expected, *noise)
        return scores.score / np.sqrt(np.maximum(scores.weight, 1e-300))


class Poisson(Family):
    name = "poisson"
    is_of_counts = True

    def log_density(self, observed: Observations, expected: Numbers, *noise: Numbers) -> Numbers:
        log = array_functions(expected).log
        gammaln = special_functions(observed.value).gammaln
        return observed.value * log(expected) - expected - gammaln(observed.value + 1)

    def scores(self, observed: Observations, expected: Rows, *noise: Rows) -> Scores:
        return Scores(observed.value - expected, expected)

    def draw(
        self, random: np.random.Generator, observed: Observations, expected: Rows, *noise: Rows
    ) -> Rows:
        return random.poisson(np.minimum(expected, _LARGEST_MEAN))


class NegativeBinomial(Family):
    """The variance is ``mean + dispersion * mean**2``."""

    name = "negative_binomial"
    is_of_counts = True

    def noise_starts(self, values: Rows) -> dict[str, float]:
        return {"dispersion": 0.05}

    def log_density(self, observed: Observations, expected: Numbers, *noise: Numbers) -> Numbers:
        xp = array_functions(expected)
        gammaln = special_functions(expected).gammaln
        count = observed.value
        size = 1 / (noise[0] + observed.excess)
        log_coefficient = gammaln(count + size) - gammaln(size) - gammaln(count + 1)
        return (
            log_coefficient
            + count * xp.log(expected / size)
            - (count + size) * xp.log1p(expected / size)
        )

    def scores(self, observed: Observations, expected: Rows, *noise: Rows) -> Scores:
        count = observed.value
        size = 1 / (noise[0] + observed.excess)
        inflation = 1 + expected / size
        score = (count - expected) / inflation
        by_size = special.digamma(count + size) - special.digamma(size) - np.log1p(expected / size)
        noise_score = noise[0] * size * (score - size * by_size)
        # That of a normal distribution with the same variance.
        noise_weight = (noise[0] * expected / inflation) ** 2 / 2
        return Scores(score, expected / inflation, (noise_score,), (noise_weight,))

    def draw(
        self, random: np.random.Generator, observed: Observations, expected: Rows, *noise: Rows
    ) -> Rows:
        means = expected * random.gamma(1 / noise[0], noise[0], expected.shape)
        return random.poisson(np.minimum(means, _LARGEST_MEAN))


class Normal(Family):
    name = "normal"
    has_log_link = False

    def noise_starts(self, values: Rows) -> dict[str, float]:
        return {"noise_sd": float(values.std() / 2) or 1.0}

    def fault_in(self, values: Rows) -> str:
        return ""

    def log_density(self, observed: Observations, expected: Numbers, *noise: Numbers) -> Numbers:
        errors = (observed.value - expected) / noise[0]
        return -(errors**2) / 2 - array_functions(expected).log(noise[0]) - _LOG_ROOT_TAU

    def scores(self, observed: Observations, expected: Rows, *noise: Rows) -> Scores:
        errors = (observed.value - expected) / noise[0]
        ones = np.ones_like(expected)
        return Scores(errors / noise[0], ones / noise[0] ** 2, (errors**2 - 1,), (2 * ones,))

    def draw(
        self, random: np.random.Generator, observed: Observations, expected: Rows, *noise: Rows
    ) -> Rows:
        return random.normal(expected, noise[0])


class LogNormal(Family):
    """The prediction is the median."""

    name = "lognormal"

    def noise_starts(self, values: Rows) -> dict[str, float]:
        return {"noise_sd": 0.5}

    def fault_in(self, values: Rows) -> str:
        return "a value of 0 or less" if (values <= 0).any() else ""

    def log_density(self, observed: Observations, expected: Numbers, *noise: Numbers) -> Numbers:
        log = array_functions(expected).log
        logged = observed._replace(value=log(observed.value))
        return Normal().log_density(logged, log(expected), *noise) - logged.value

    def scores(self, observed: Observations, expected: Rows, *noise: Rows) -> Scores:
        return Normal().scores(
            observed._replace(value=np.log(observed.value)), np.log(expected), *noise
        )

    def draw(
        self, random: np.random.Generator, observed: Observations, expected: Rows, *noise: Rows
    ) -> Rows:
        return random.lognormal(np.log(expected), noise[0])


class Binomial(Family):
    """A survey. The prediction is the chance that a test is positive."""

    name = "binomial"
    is_of_counts = True

    def log_density(self, observed: Observations, expected: Numbers, *noise: Numbers) -> Numbers:
        xp = array_functions(expected)
        gammaln = special_functions(observed.value).gammaln
        positive, negative = observed.value, observed.reference - observed.value
        chance = xp.minimum(expected, _ALMOST_ONE)
        log_coefficient = (
            gammaln(observed.reference + 1) - gammaln(positive + 1) - gammaln(negative + 1)
        )
        return log_coefficient + positive * xp.log(chance) + negative * xp.log1p(-chance)

    def scores(self, observed: Observations, expected: Rows, *noise: Rows) -> Scores:
        chance = np.minimum(expected, _ALMOST_ONE)
        mean = observed.reference * chance
        return Scores((observed.value - mean) / (1 - chance), mean / (1 - chance))

    def draw(
        self, random: np.random.Generator, observed: Observations, expected: Rows, *noise: Rows
    ) -> Rows:
        return random.binomial(observed.reference.round().astype(int), np.minimum(expected, 1))


class Elimination(Family):
    """Whether an outcome fell below its level, with the chance `jaxmal.elimination_score`."""

    name = "elimination"

    def __init__(self, width: float) -> None:
        self.width = width

    def _log_odds(self, observed: Observations, expected: Numbers) -> Numbers:
        return array_functions(expected).log(observed.reference / expected) / self.width

    def log_density(self, observed: Observations, expected: Numbers, *noise: Numbers) -> Numbers:
        against = (1 - 2 * observed.value) * self._log_odds(observed, expected)
        return -array_functions(expected).logaddexp(0, against)

    def scores(self, observed: Observations, expected: Rows, *noise: Rows) -> Scores:
        chance = special.expit(self._log_odds(observed, expected))
        return Scores((chance - observed.value) / self.width, chance * (1 - chance) / self.width**2)

    def draw(
        self, random: np.random.Generator, observed: Observations, expected: Rows, *noise: Rows
    ) -> Rows:
        return random.binomial(1, special.expit(self._log_odds(observed, expected)))


class UserDefined(Family):
    """A user's function ``(observed, expected)``. Its further arguments in `free` are its noise."""

    name = "own"
    can_draw = False
    has_log_link = False

    def __init__(self, function: Callable[..., Array], free: Collection[str]) -> None:
        self._starts = _noise_arguments(function, free)

        def of_log_noise(observed: Array, expected: Array, *log_noise: Array) -> Array:
            noise = dict(zip(self._starts, map(jnp.exp, log_noise), strict=True))
            return jnp.sum(function(observed[None], expected[None], **noise))

        self._density = Elementwise(of_log_noise, constants=1)

    def noise_starts(self, values: Rows) -> dict[str, float]:
        return self._starts

    def fault_in(self, values: Rows) -> str:
        return ""

    def log_density(self, observed: Observations, expected: Numbers, *noise: Numbers) -> Numbers:
        return self._density(observed.value, expected, *map(array_functions(expected).log, noise))

    def scores(self, observed: Observations, expected: Rows, *noise: Rows) -> Scores:
        first, second = self._density.derivatives(observed.value, expected, *map(np.log, noise))
        # In a heavy tail, or for a density with a corner, the score says more than the curvature.
        weights = np.where(second < 0, -second, first**2)
        return Scores(first[0], weights[0], tuple(first[1:]), tuple(weights[1:]))

    def residuals(self, observed: Observations, expected: Rows, *noise: Rows) -> Rows:
        """Compute deviance residuals."""
        exact = np.where(observed.value == 0, 1e-30, observed.value)
        shortfall = self.log_density(observed, exact, *noise) - self.log_density(
            observed, expected, *noise
        )
        return np.sign(observed.value - expected) * np.sqrt(2 * np.maximum(shortfall, 0))


def _noise_arguments(function: Callable[..., Array], free: Collection[str]) -> dict[str, float]:
    """Check a user's likelihood, and give the default of each argument that is free."""
    name = getattr(function, "__name__", "The likelihood")
    arguments = list(inspect.signature(function).parameters.values())
    usage = f"Write it as {name}(observed, expected), with a default for any further argument."
    is_swapped = bool(arguments) and arguments[0].name in _NAMES_OF_A_PREDICTION
    try:
        output = jax.eval_shape(lambda x: function(x, x), jnp.ones(3))
    except TypeError as error:
        raise InputError(f"{name} cannot be called on JAX's arrays. {usage}") from error
    if is_swapped or getattr(output, "shape", None) != (3,):
        raise InputError(f"{name} has to give a log-density for each observation. {usage}")
    starts = {
        parameter.name: parameter.default for parameter in arguments[2:] if parameter.name in free
    }
    for argument, start in starts.items():
        if not isinstance(start, numbers.Real) or not 0 < float(start) < np.inf:
            raise InputError(f"To be fitted, {argument} needs a default above 0 in {name}.")
    return starts


_BY_NAME = {
    family.name: family for family in (Poisson(), NegativeBinomial(), Normal(), LogNormal())
}


def family_of(likelihood: str | Callable[..., Array], free: Collection[str]) -> Family:
    """Look up a family by name, or wrap a user's function."""
    if callable(likelihood):
        return UserDefined(likelihood, free)
    name = str(likelihood).casefold().replace("-", "_").replace("log_", "log")
    if name not in _BY_NAME:
        raise InputError(f"likelihood is '{likelihood}'. {suggest(name, _BY_NAME)}")
    return _BY_NAME[name]
