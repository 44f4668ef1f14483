"""The named numbers that a fit estimates.

Each has a natural value, which the model takes and users see, and an unconstrained one, which has
no bounds. A `Scale` maps between the two. Searches and samplers move a point: a vector of the
unconstrained values, followed by those of any time-varying effects.
"""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special, stats

from jaxmal.analysis.threshold import continuous
from jaxmal.core.declarations import Range, parameters_of
from jaxmal.core.editing import single_value
from jaxmal.core.model import Model
from jaxmal.core.paths import resolve, resolve_distinct, scalar_paths
from jaxmal.errors import InputError, suggest
from jaxmal.inference.elementwise import (
    Elementwise,
    Numbers,
    Same,
    array_functions,
    special_functions,
)

Z95 = float(stats.norm.ppf(0.975))
#: On the unconstrained scale, how far a search may go beyond its start.
REACH = 12.0
#: An unconstrained value this far out counts as being at the end of its range.
EDGE = 7.0
#: Past this, a logit near an upper bound rounds to the bound.
_LARGEST_LOGIT = 30.0
#: The most weights of modules in one fit, which takes a derivative by each at every round.
_MOST_WEIGHTS = 2000
REPORTING = "reporting"
_POSITIVE = Range.parse("(0, inf)")
_SHARE = Range.parse("(0, 1]")
#: A 95% interval, or a log-density.
UserPrior = Sequence[float] | Callable[[Array], Array]


@dataclasses.dataclass(frozen=True)
class Scale:
    """The map between a natural value and an unconstrained one.

    It is a logit between two bounds, a logarithm from one bound, or with none a shift in units of
    `size`. An unconstrained 0 is the middle of a range with two bounds, and otherwise `origin`.
    """

    lower: float
    upper: float
    origin: float
    size: float

    @classmethod
    def of(cls, allowed: Range, value: float, is_date: bool = False) -> "Scale":
        """Make the scale for a parameter that has this range and starts at `value`."""
        lower, upper = allowed.lower, allowed.upper
        # The ends lie at infinity on the unconstrained scale, so a search begins a little way in.
        inset = 0.1 * (upper - lower if math.isfinite(upper - lower) else 1)
        origin = value
        if value == upper:
            origin = upper - inset
        elif value == lower:
            origin = lower + inset
        return cls(lower, upper, origin, 0.25 if is_date else max(abs(value), 1))

    @property
    def bound_count(self) -> int:
        return math.isfinite(self.lower) + math.isfinite(self.upper)

    @property
    def _only_bound(self) -> float:
        return self.lower if math.isfinite(self.lower) else self.upper

    def natural(self, unconstrained: Same) -> Same:
        xp = array_functions(unconstrained)
        if self.bound_count == 2:
            return self.lower + (self.upper - self.lower) * special_functions(unconstrained).expit(
                unconstrained
            )
        if self.bound_count == 1:
            return self._only_bound + (self.origin - self._only_bound) * xp.exp(
                xp.minimum(unconstrained, 700)
            )
        return self.origin + self.size * unconstrained

    def unconstrained(self, value: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            if self.bound_count == 2:
                return special.logit((value - self.lower) / (self.upper - self.lower))
            if self.bound_count == 1:
                return np.log((value - self._only_bound) / (self.origin - self._only_bound))
        return (value - self.origin) / self.size

    def slope(self, unconstrained: Numbers) -> Numbers:
        """Give the derivative of `natural`."""
        if self.bound_count == 2:
            expit = special_functions(unconstrained).expit
            return (self.upper - self.lower) * expit(unconstrained) * expit(-unconstrained)
        if self.bound_count == 1:
            xp = array_functions(unconstrained)
            return (self.origin - self._only_bound) * xp.exp(xp.minimum(unconstrained, 700))
        return self.size + 0 * unconstrained

    def log_slope_derivative(self, unconstrained: float) -> float:
        """Give the second derivative of `natural` over its first."""
        return (0.0, 1.0, -math.tanh(unconstrained / 2))[self.bound_count]


class NormalPrior(NamedTuple):
    """A normal prior on the unconstrained scale."""

    mean: float
    deviation: float


class Role(enum.Enum):
    PARAMETER = enum.auto()
    #: Of a module, such as a neural network.
    WEIGHT = enum.auto()
    REPORTING = enum.auto()
    NOISE = enum.auto()
    #: Those of a parameter's values by place, where these share a prior.
    MEAN = enum.auto()
    SPREAD = enum.auto()


@dataclasses.dataclass(frozen=True)
class Unknown:
    """One number that a fit estimates."""

    name: str
    role: Role
    scale: Scale
    #: Its natural value before the fit.
    initial_value: float
    unit: str = ""
    #: An `Elementwise` prior is the user's log-density of the natural value, but takes the unconstrained one.
    prior: NormalPrior | Elementwise | None = None
    #: Whether the fit freed it, and not the user.
    is_added: bool = False

    @property
    def start(self) -> float:
        """The unconstrained value at which a search begins."""
        is_on_a_bound = self.initial_value in (self.scale.lower, self.scale.upper)
        return float(
            self.scale.unconstrained(
                np.array(self.scale.origin if is_on_a_bound else self.initial_value)
            )
        )

    def with_prior(self, prior: UserPrior) -> "Unknown":
        """Attach a log-density, or a 95% interval as a normal prior on the unconstrained scale."""
        scale = self.scale
        if callable(prior):
            density = Elementwise(lambda x: prior(scale.natural(x)) + 0 * x)
            return dataclasses.replace(self, prior=density)
        if np.shape(prior) != (2,) or not scale.lower < prior[0] < prior[1] < scale.upper:
            raise InputError(
                f"The prior for {self.name} is {prior}. Give a 95% interval, lower end first, "
                f"strictly inside ({scale.lower:g}, {scale.upper:g})."
            )
        low, high = scale.unconstrained(np.array(prior, dtype=float))
        normal = NormalPrior(float(low + high) / 2, float(abs(high - low)) / (2 * Z95))
        return dataclasses.replace(self, prior=normal)

    def near_its_start(self, deviation: float) -> "Unknown":
        """Add a normal prior about the start, unless there is a prior already."""
        return dataclasses.replace(self, prior=self.prior or NormalPrior(self.start, deviation))


class Pool(NamedTuple):
    """The positions of unknowns that are normal about a fitted mean, with a fitted spread."""

    members: list[int]
    mean: int
    spread: int


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """A fit's unknowns, the model's first. Methods that take a point ignore any effects at its end."""

    entries: tuple[Unknown, ...]
    pools: tuple[Pool, ...] = ()

    def __len__(self) -> int:
        return len(self.entries)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(unknown.name for unknown in self.entries)

    def has_role(self, *roles: Role) -> Bool[np.ndarray, " unknowns"]:
        return np.array([unknown.role in roles for unknown in self.entries])

    @functools.cached_property
    def paths(self) -> tuple[str, ...]:
        """The names of the unknowns that are the model's parameters or weights."""
        return self.names[: self.has_role(Role.PARAMETER, Role.WEIGHT).sum()]

    @functools.cached_property
    def is_time_of_year(self) -> Bool[np.ndarray, " unknowns"]:
        return np.array([unknown.unit == "years after 1 January" for unknown in self.entries])

    @functools.cached_property
    def bounds(self) -> Float[np.ndarray, "2 unknowns"]:
        return np.array([(unknown.scale.lower, unknown.scale.upper) for unknown in self.entries]).T

    @functools.cached_property
    def start(self) -> Float[np.ndarray, " unknowns"]:
        return np.array([unknown.start for unknown in self.entries])

    @functools.cached_property
    def search_limits(self) -> Float[np.ndarray, "2 unknowns"]:
        """The lowest and the highest unconstrained values that a search may try."""
        highest = np.minimum(np.maximum(self.start, 0) + REACH, _LARGEST_LOGIT)
        return np.array([np.minimum(self.start, 0) - REACH, np.maximum(highest, self.start)])

    def natural(self, point: Same) -> Same:
        columns = [unknown.scale.natural(point[..., at]) for at, unknown in enumerate(self.entries)]
        return array_functions(point).stack(columns, axis=-1)

    def slopes(self, point: Numbers) -> Numbers:
        columns = [unknown.scale.slope(point[..., at]) for at, unknown in enumerate(self.entries)]
        return array_functions(point).stack(columns, axis=-1)

    def unconstrained(
        self, values: Float[np.ndarray, "... unknowns"]
    ) -> Float[np.ndarray, "... unknowns"]:
        columns = [
            unknown.scale.unconstrained(values[..., at]) for at, unknown in enumerate(self.entries)
        ]
        return np.clip(np.stack(columns, axis=-1), *self.search_limits)

    def by_name(self, values: Numbers, role: Role) -> dict[str, Numbers]:
        """Map the name of each unknown with `role` to its values, with a last axis of length 1."""
        return {
            u.name: values[..., at, None] for at, u in enumerate(self.entries) if u.role is role
        }

    def at_edge(self, point: np.ndarray, variance: np.ndarray) -> Bool[np.ndarray, " unknowns"]:
        """Flag values at an end of their range, or of the search's. One that is merely small is not."""
        lowest, highest = self.search_limits
        has_bound = np.isfinite(self.bounds).any(0) & (point < 0) | np.isfinite(self.bounds).all(0)
        beyond = np.maximum(lowest - point, point - highest) + REACH
        return has_bound & (beyond > EDGE) & (Z95**2 * variance > 1) | (beyond > REACH - 1e-6)


def expanded(model: Model, free: Sequence[str]) -> list[str]:
    """Expand ``beta.*``, or a module's path, into one path for each of its numbers."""
    paths = []
    modules = {parameter.path for parameter in parameters_of(model) if parameter.is_module}
    for path in free:
        if not path.endswith(".*") and path not in modules:
            paths.append(path)
            continue
        stem = resolve(model, path.removesuffix(".*"))
        numbers = scalar_paths(model, stem.parameter)
        if stem.parameter.is_module and len(numbers) > _MOST_WEIGHTS:
            raise InputError(
                f"{stem.path} has over {_MOST_WEIGHTS:,} weights, the most that fit takes. Use a "
                "smaller one, or train it with eqx.filter_grad and Optax."
            )
        paths += [number for number in numbers if f"{number}.".startswith(f"{stem.path}.")]
    return paths


def of_model(model: Model, free: Sequence[str]) -> list[Unknown]:
    """Make an unknown for each path, with the weights of modules last."""
    paths = expanded(model, free)
    resolve_distinct(model, paths)
    unknowns = []
    for address in sorted(continuous(model, paths), key=lambda entry: entry.parameter.is_module):
        try:
            value = single_value(model, address.path)
        except InputError as error:
            raise InputError(f"{error} Or end the path with .* to fit each.") from None
        parameter = address.parameter
        scale = Scale.of(parameter.range, value, parameter.is_date)
        unknown = Unknown(address.path, Role.PARAMETER, scale, value, parameter.unit)
        if parameter.is_module:
            # No data fix every weight of a network, so each is expected to stay near where it begins.
            unknown = dataclasses.replace(unknown, role=Role.WEIGHT).near_its_start(1.0)
        unknowns.append(unknown)
    return unknowns


def of_reporting(start: float) -> Unknown:
    return Unknown(REPORTING, Role.REPORTING, Scale.of(_SHARE, start), start, "proportion")


def of_noise(name: str, start: float) -> Unknown:
    return Unknown(name, Role.NOISE, Scale.of(_POSITIVE, start), start)


def with_pool(unknowns: Unknowns, path: str) -> Unknowns:
    """Let the values of `path` by place share a normal prior on the unconstrained scale."""
    members = [at for at, name in enumerate(unknowns.paths) if name.startswith(f"{path}.")]
    if len(members) < 3:
        raise InputError(f"{path} is pooled, which needs a value in each of three places or more.")
    updated = list(unknowns.entries)
    by_value = sorted((updated[at] for at in members), key=lambda member: member.initial_value)
    middle = by_value[len(members) // 2]
    for at in members:
        updated[at] = dataclasses.replace(updated[at], scale=middle.scale, prior=None)
    mean = Unknown(f"mean of {path}", Role.MEAN, middle.scale, middle.initial_value, middle.unit)
    spread = Unknown(f"spread of {path}", Role.SPREAD, Scale.of(_POSITIVE, 0.4), 0.4)
    pool = Pool(members, len(updated), len(updated) + 1)
    updated += [mean.near_its_start(2.0), spread.near_its_start(1.0)]
    return Unknowns(tuple(updated), (*unknowns.pools, pool))


def with_priors(unknowns: Unknowns, priors: Mapping[str, UserPrior]) -> Unknowns:
    """Attach priors. One for ``beta`` or ``beta.*`` serves each ``beta.NAME``, or their pooled mean."""
    updated = list(unknowns.entries)
    pooled = {at for pool in unknowns.pools for at in pool.members}
    # Longer names come later, so that the prior of one place overrides that of all.
    for prior_name in sorted(priors, key=lambda name: len(name.removesuffix(".*"))):
        stem = prior_name.removesuffix(".*")
        stem = f"mean of {stem}" if f"mean of {stem}" in unknowns.names else stem
        named = [at for at, name in enumerate(unknowns.names) if f"{name}.".startswith(f"{stem}.")]
        if not named or pooled.intersection(named):
            fault = "is pooled" if named else "is not free"
            raise InputError(
                f"There is a prior for '{stem}', which {fault}. {suggest(stem, unknowns.names)}"
            )
        for at in named:
            updated[at] = updated[at].with_prior(priors[prior_name])
    return dataclasses.replace(unknowns, entries=tuple(updated))
