"""How a model declares its parameters and settings."""

import dataclasses
import functools
import math
import re
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jaxmal.core.weights import is_module
from jaxmal.errors import InputError

_METADATA_KEY = "jaxmal"


@dataclasses.dataclass(frozen=True)
class Range:
    """The values that a number may take. Infinite ends are always left out."""

    lower: float
    upper: float
    open_lower: bool = False
    open_upper: bool = False

    @classmethod
    def parse(cls, interval: str | tuple[float, float]) -> "Range":
        """Read interval notation such as ``"[0, 1)"``, or a pair of closed ends."""
        text = interval if isinstance(interval, str) else f"[{interval[0]}, {interval[1]}]"
        match = re.fullmatch(r"\s*([\[(])([^,]+),([^,]+)([\])])\s*", text)
        if not match:
            raise InputError(f"The range {interval!r} should look like '[0, 1)' or (0, 1).")
        lower, upper = float(match[2]), float(match[3])
        return cls(
            lower, upper, match[1] == "(" or math.isinf(lower), match[4] == ")" or math.isinf(upper)
        )

    def holds(self, value: Any) -> Any:
        """Say whether each element lies in the range. NaN never does."""
        above = value > self.lower if self.open_lower else value >= self.lower
        below = value < self.upper if self.open_upper else value <= self.upper
        return above & below

    def inner(self) -> tuple[float, float]:
        """Give ends that can be solved at: an open end moves in by 0.1% of a finite width."""
        width = self.upper - self.lower
        margin = 1e-3 * width if math.isfinite(width) else 1e-6
        return self.lower + margin * self.open_lower, self.upper - margin * self.open_upper

    def __str__(self) -> str:
        opening = "(" if self.open_lower else "["
        closing = ")" if self.open_upper else "]"
        return f"{opening}{self.lower:g}, {self.upper:g}{closing}"


@dataclasses.dataclass(frozen=True)
class Parameter:
    """What a model says of one parameter; see `parameter`."""

    path: str
    doc: str
    unit: str
    range: Range
    source: str
    by: tuple[str, ...]
    timed: bool
    whole: bool
    interval: Any
    name: str = ""
    #: Whether it is a point in time, whose zero means nothing.
    is_date: bool = False
    #: Whether it holds an Equinox module, whose weights are its numbers.
    is_module: bool = False

    def check(self, path: str, values: ArrayLike) -> None:
        """Refuse values out of range, with the likeliest remedy."""
        numbers = np.asarray(values, dtype=float).ravel()
        outside = numbers[~self.range.holds(numbers)]
        if outside.size:
            raise InputError(f"{path} is {outside[0]:g}, {self._complaint(float(outside[0]))}")
        days = numbers[(numbers > 20_000) & (numbers < 80_000)]
        if self.unit == "year" and days.size:
            raise InputError(
                f"{path} is {days[0]:g}, which looks like a spreadsheet's count of days. Give a "
                "decimal year, or a date such as 2027-07-31."
            )
        if self.whole and (broken := numbers[numbers % 1 != 0]).size:
            raise InputError(f"{path} is {broken[0]:g}, but it has to be a whole number.")

    def _complaint(self, value: float) -> str:
        """Finish the sentence that refuses `value`, which is out of range."""
        if not math.isfinite(value):
            return f"which is not a usable number. Give a number in {self.range}."
        fault = f"outside its range {self.range}."
        if (self.range.lower, self.range.upper) == (0, 1) and 1 < value <= 100:
            meant = min(value / 100, self.range.inner()[1])
            return f"{fault} It is a proportion: for {value:g}%, give {meant:g}."
        if value == self.range.upper:
            return f"{fault} The end itself is left out: give {self.range.inner()[1]:g} or less."
        if value == self.range.lower:
            return f"{fault} The end itself is left out: give more than {value:g}."
        if value < 0 <= self.range.lower:
            return f"{fault} It cannot be negative; its unit is '{self.unit}'."
        return f"{fault} Give a value in that range; its unit is '{self.unit}'."


@dataclasses.dataclass(frozen=True)
class Setting:
    """What a model says of one setting; see `setting`."""

    path: str
    doc: str
    default: Any
    choices: tuple[str, ...]
    range: Range
    name: str = ""


def parameter(
    default: Any,
    doc: str = "",
    *,
    unit: str = "",
    range: str | tuple[float, float] = "[0, inf)",
    source: str = "assumed",
    path: str = "",
    by: str | Sequence[str] = (),
    timed: bool = False,
    whole: bool = False,
    interval: Any = None,
) -> Any:
    """Declare a number that can be set, swept, differentiated and fitted without recompiling.

    Args:
        default: A number, a sequence or mapping over `by`, an Equinox module such as a neural
            network, or None for "not given".
        doc: What it means, with the paper's symbol.
        unit: Its unit. The model's unit of time, such as ``"year"`` or ``"day"``, marks a point
            in time, which also takes dates. For a duration, write ``"years"`` or ``"days"``.
        range: The values allowed, as ``"[0, 1)"``, or as ``(0, 1)`` for closed ends.
        source: Where the default comes from.
        path: Its public name, such as ``"mda.coverage"``. The field's name by default.
        by: The axes it has a value for, such as ``"patch"``; or the path of a whole-number
            setting that ends in ``.rounds``, for a value in each round.
        timed: Whether it may vary in time. The field then holds a `Table`.
        whole: Whether it counts something. `Model.most` gives a bound to size arrays by.
        interval: A 95% interval ``(lower, upper)`` for the default, or a mapping from
            label to interval.

    Returns:
        A dataclass field, to assign to an annotated name in the body of a `Model`.

    Example:
        >>> import jaxmal as jm
        >>> class Netted(jm.Model):
        ...     compartments = ("S", "I")
        ...     patches = ("north", "south")
        ...     use: float = jm.parameter(0.4, "Net use", range="[0, 1]", path="nets.use", by="patch")
        ...
        ...     def initial(self):
        ...         return {"S": 1000.0}
        ...
        ...     def flows(self, y, now):
        ...         return [jm.Flow("S", "I", 0.5 * (1 - self.use))]
        >>> Netted().set({"nets.use.south": 0.7}).get("nets.use").tolist()
        [0.4, 0.7]
    """
    axes = (by,) if isinstance(by, str) else tuple(by)
    declared = Parameter(path, doc, unit, Range.parse(range), source, axes, timed, whole, interval)
    return _field(_of_module(declared) if is_module(default) else declared, default)


def _of_module(declared: Parameter) -> Parameter:
    """Adapt a declaration to a field that holds an Equinox module."""
    return dataclasses.replace(declared, range=Range.parse("(-inf, inf)"), is_module=True)


def setting(
    default: Any,
    doc: str = "",
    *,
    path: str = "",
    choices: Sequence[str] = (),
    range: str = "(-inf, inf)",
) -> Any:
    """Declare a choice of structure, which a model's code can branch on.

    A setting is a plain Python value, and is never traced. Changing it recompiles the model, and it
    cannot be swept, differentiated or fitted: use `parameter` for that.

    Args:
        default: Text, a flag, a number or a tuple. Later values are converted to its type.
        doc: What it means.
        path: Its public name, such as ``"mda.rounds"``. The field's name by default.
        choices: For text, the values allowed. By default any is.
        range: For a number, the values allowed, as ``"[1, 12]"``.

    Returns:
        A dataclass field, to assign to an annotated name in the body of a `Model`.

    Example:
        >>> import jaxmal as jm
        >>> class Recovering(jm.Model):
        ...     compartments = ("S", "I", "R")
        ...     immunity: bool = jm.setting(False, "Whether those who recover are immune")
        ...
        ...     def initial(self):
        ...         return {"I": 100.0}
        ...
        ...     def flows(self, y, now):
        ...         return [jm.Flow("I", "R" if self.immunity else "S", 2.0)]
        >>> print(f"{jm.evaluate(Recovering(immunity=True, end=1), 'R'):.0f}")
        86
    """
    declared = Setting(path, doc, default, tuple(choices), Range.parse(range))
    return _field(declared, default)


def _field(declared: Parameter | Setting, default: Any) -> Any:
    """Make the dataclass field that carries a declaration in its metadata."""
    return eqx.field(
        default_factory=lambda: default,
        static=isinstance(declared, Setting),
        kw_only=True,
        metadata={_METADATA_KEY: declared},
    )


def declared_by(field: dataclasses.Field) -> Any:
    """Return the declaration that a field carries, if it has one."""
    return field.metadata.get(_METADATA_KEY)


def with_default(field: dataclasses.Field, default: Any, source: str) -> Any:
    """Declare a field again for a subclass. The old source and interval do not carry over."""
    declared = declared_by(field)
    if isinstance(declared, Parameter):
        declared = dataclasses.replace(declared, source=source, interval=None)
    return _field(declared, default)


@functools.cache
def declarations(model_class: type) -> dict[str, Parameter | Setting]:
    """Collect the parameters and settings of a model class, by path."""
    for base in model_class.__mro__:
        for name, member in vars(base).items():
            if isinstance(member, dataclasses.Field):
                raise InputError(
                    f"{base.__name__}.{name} needs a type, as in '{name}: float = ...'."
                )
    by_path: dict[str, Parameter | Setting] = {}
    for field in dataclasses.fields(model_class):
        declared = declared_by(field)
        if not declared and not field.metadata.get("static"):
            # Anything but a module is refused once it has a value.
            declared = _of_module(declared_by(parameter(None, "The weights of a module")))
        if isinstance(declared, Parameter):
            unit = getattr(model_class, "_time_unit", "year")
            declared = dataclasses.replace(declared, is_date=declared.unit == unit)
        if declared:
            path = declared.path or field.name
            by_path[path] = dataclasses.replace(declared, path=path, name=field.name)
    return by_path


def parameters_of(model: Any) -> list[Parameter]:
    """List the parameters that `model` has a value for."""
    return [
        declared
        for declared in declarations(model.__class__).values()
        if isinstance(declared, Parameter) and getattr(model, declared.name) is not None
    ]


def settings_of(model: Any) -> list[Setting]:
    return [
        declared
        for declared in declarations(model.__class__).values()
        if isinstance(declared, Setting)
    ]
