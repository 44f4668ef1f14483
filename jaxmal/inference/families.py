"""How observations scatter about what a model predicts.

A family's noise is its own unknowns, such as a dispersion. Its link is the scale on which
predictions are nearest to linear in the parameters: the logarithm, unless they can be negative.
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
    name: ClassVar[str]
    #: Whether it observes whole people.
    is_of_counts: ClassVar[bool] = False
    has_log_link: ClassVar[bool] = True
    can_draw: ClassVar[bool] = True

    def noise_starts(self, values: Rows) -> dict[str, float]:
        """By name, where the search for each unknown of the noise begins."""
        return {}

    def refusal(self, values: Rows) -> str:
        """What is wrong with `values`, if this family cannot give them."""
        return "a count that is negative" if (values < 0).any() else ""

    @abc.abstractmethod
    def log_density(self, seen: Observations, expected: Numbers, *noise: Numbers) -> Numbers: ...

    @abc.abstractmethod
    def scores(self, seen: Observations, expected: Rows, *noise: Rows) -> Scores: ...

    def draw(
        self, random: np.random.Generator, seen: Observations, expected: Rows, *noise: Rows
    ) -> Rows:
        """New observations. A family that cannot be drawn from gives the prediction itself."""
        return expected

    def residuals(self, seen: Observations, expected: Rows, *noise: Rows) -> Rows:
        """Pearson's."""
        scores = self.scores(seen, expected, *noise)
        return scores.score / np.sqrt(np.maximum(scores.weight, 1e-300))


class Poisson(Family):
    name = "poisson"
    is_of_counts = True

    def log_density(self, seen: Observations, expected: Numbers, *noise: Numbers) -> Numbers:
        log = array_functions(expected).log
        gammaln = special_functions(seen.value).gammaln
        return seen.value * log(expected) - expected - gammaln(seen.value + 1)

    def scores(self, seen: Observations, expected: Rows, *noise: Rows) -> Scores:
        return Scores(seen.value - expected, expected)

    def draw(
        self, random: np.random.Generator, seen: Observations, expected: Rows, *noise: Rows
    ) -> Rows:
        return random.poisson(np.minimum(expected, _LARGEST_MEAN))


class NegativeBinomial(Family):
    """The variance is ``mean + dispersion * mean**2``."""

    name = "negative_binomial"
    is_of_counts = True

    def noise_starts(self, values: Rows) -> dict[str, float]:
        return {"dispersion": 0.05}

    def log_density(self, seen: Observations, expected: Numbers, *noise: Numbers) -> Numbers:
        xp, gammaln = array_functions(expected), special_functions(expected).gammaln
        count, size = seen.value, 1 / (noise[0] + seen.excess)
        ways = gammaln(count + size) - gammaln(size) - gammaln(count + 1)
        return ways + count * xp.log(expected / size) - (count + size) * xp.log1p(expected / size)

    def scores(self, seen: Observations, expected: Rows, *noise: Rows) -> Scores:
        count, size = seen.value, 1 / (noise[0] + seen.excess)
        inflation = 1 + expected / size
        score = (count - expected) / inflation
        by_size = special.digamma(count + size) - special.digamma(size) - np.log1p(expected / size)
        noise_score = noise[0] * size * (score - size * by_size)
        # That of a normal distribution with the same variance.
        noise_weight = (noise[0] * expected / inflation) ** 2 / 2
        return Scores(score, expected / inflation, (noise_score,), (noise_weight,))

    def draw(
        self, random: np.random.Generator, seen: Observations, expected: Rows, *noise: Rows
    ) -> Rows:
        means = expected * random.gamma(1 / noise[0], noise[0], expected.shape)
        return random.poisson(np.minimum(means, _LARGEST_MEAN))


class Normal(Family):
    name = "normal"
    has_log_link = False

    def noise_starts(self, values: Rows) -> dict[str, float]:
        return {"noise_sd": float(values.std() / 2) or 1.0}

    def refusal(self, values: Rows) -> str:
        return ""

    def log_density(self, seen: Observations, expected: Numbers, *noise: Numbers) -> Numbers:
        errors = (seen.value - expected) / noise[0]
        return -(errors**2) / 2 - array_functions(expected).log(noise[0]) - _LOG_ROOT_TAU

    def scores(self, seen: Observations, expected: Rows, *noise: Rows) -> Scores:
        errors, ones = (seen.value - expected) / noise[0], np.ones_like(expected)
        return Scores(errors / noise[0], ones / noise[0] ** 2, (errors**2 - 1,), (2 * ones,))

    def draw(
        self, random: np.random.Generator, seen: Observations, expected: Rows, *noise: Rows
    ) -> Rows:
        return random.normal(expected, noise[0])


class LogNormal(Family):
    """The prediction is the median."""

    name = "lognormal"

    def noise_starts(self, values: Rows) -> dict[str, float]:
        return {"noise_sd": 0.5}

    def refusal(self, values: Rows) -> str:
        return "a value of 0 or less" if (values <= 0).any() else ""

    def log_density(self, seen: Observations, expected: Numbers, *noise: Numbers) -> Numbers:
        log = array_functions(expected).log
        logged = seen._replace(value=log(seen.value))
        return Normal().log_density(logged, log(expected), *noise) - logged.value

    def scores(self, seen: Observations, expected: Rows, *noise: Rows) -> Scores:
        return Normal().scores(seen._replace(value=np.log(seen.value)), np.log(expected), *noise)

    def draw(
        self, random: np.random.Generator, seen: Observations, expected: Rows, *noise: Rows
    ) -> Rows:
        return random.lognormal(np.log(expected), noise[0])


class Binomial(Family):
    """A survey. The prediction is the chance that a test is positive."""

    name = "binomial"
    is_of_counts = True

    def log_density(self, seen: Observations, expected: Numbers, *noise: Numbers) -> Numbers:
        xp, gammaln = array_functions(expected), special_functions(seen.value).gammaln
        positive, negative = seen.value, seen.reference - seen.value
        chance = xp.minimum(expected, _ALMOST_ONE)
        ways = gammaln(seen.reference + 1) - gammaln(positive + 1) - gammaln(negative + 1)
        return ways + positive * xp.log(chance) + negative * xp.log1p(-chance)

    def scores(self, seen: Observations, expected: Rows, *noise: Rows) -> Scores:
        chance = np.minimum(expected, _ALMOST_ONE)
        mean = seen.reference * chance
        return Scores((seen.value - mean) / (1 - chance), mean / (1 - chance))

    def draw(
        self, random: np.random.Generator, seen: Observations, expected: Rows, *noise: Rows
    ) -> Rows:
        return random.binomial(seen.reference.round().astype(int), np.minimum(expected, 1))


class Elimination(Family):
    """Whether an outcome fell below its level, with the chance `jaxmal.elimination_score`."""

    name = "elimination"

    def __init__(self, width: float) -> None:
        self.width = width

    def _log_odds(self, seen: Observations, expected: Numbers) -> Numbers:
        return array_functions(expected).log(seen.reference / expected) / self.width

    def log_density(self, seen: Observations, expected: Numbers, *noise: Numbers) -> Numbers:
        against = (1 - 2 * seen.value) * self._log_odds(seen, expected)
        return -array_functions(expected).logaddexp(0, against)

    def scores(self, seen: Observations, expected: Rows, *noise: Rows) -> Scores:
        chance = special.expit(self._log_odds(seen, expected))
        return Scores((chance - seen.value) / self.width, chance * (1 - chance) / self.width**2)

    def draw(
        self, random: np.random.Generator, seen: Observations, expected: Rows, *noise: Rows
    ) -> Rows:
        return random.binomial(1, special.expit(self._log_odds(seen, expected)))


class Own(Family):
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

    def refusal(self, values: Rows) -> str:
        return ""

    def log_density(self, seen: Observations, expected: Numbers, *noise: Numbers) -> Numbers:
        return self._density(seen.value, expected, *map(array_functions(expected).log, noise))

    def scores(self, seen: Observations, expected: Rows, *noise: Rows) -> Scores:
        first, second = self._density.derivatives(seen.value, expected, *map(np.log, noise))
        # In a heavy tail, or for a density with a corner, the score says more than the curvature.
        weights = np.where(second < 0, -second, first**2)
        return Scores(first[0], weights[0], tuple(first[1:]), tuple(weights[1:]))

    def residuals(self, seen: Observations, expected: Rows, *noise: Rows) -> Rows:
        """Deviance residuals."""
        exact = np.where(seen.value == 0, 1e-30, seen.value)
        shortfall = self.log_density(seen, exact, *noise) - self.log_density(seen, expected, *noise)
        return np.sign(seen.value - expected) * np.sqrt(2 * np.maximum(shortfall, 0))


def _noise_arguments(function: Callable[..., Array], free: Collection[str]) -> dict[str, float]:
    """Check a user's likelihood, and give the default of each argument that is free."""
    name = getattr(function, "__name__", "The likelihood")
    arguments = list(inspect.signature(function).parameters.values())
    usage = f"Write it as {name}(observed, expected), with a default for any further argument."
    is_swapped = arguments and arguments[0].name in (
        "expected",
        "predicted",
        "mean",
        "mu",
        "fitted",
    )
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
    if callable(likelihood):
        return Own(likelihood, free)
    name = str(likelihood).casefold().replace("-", "_").replace("log_", "log")
    if name not in _BY_NAME:
        raise InputError(f"likelihood is '{likelihood}'. {suggest(name, _BY_NAME)}")
    return _BY_NAME[name]
