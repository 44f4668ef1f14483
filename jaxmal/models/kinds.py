"""Shorthands for the kinds of parameter that models declare most."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Float

from jaxmal.core.declarations import parameter

Scalar = Float[Array, ""]
ByPatch = Float[Array, " patches"]
ASSUMED = "assumed"


def kind(unit: str, allowed: str) -> Callable[..., Any]:
    """Make a `parameter` with its unit and usual range filled in, and its source as third argument."""

    def declare(default: object, doc: str, source: str, **options: Any) -> Any:
        return parameter(default, doc, source=source, **{"unit": unit, "range": allowed, **options})

    return declare


share = kind("proportion", "[0, 1]")
rate = kind("per year", "[0, inf)")
daily = kind("per day", "(0, inf)")
date = kind("year", "(-inf, inf)")
days = kind("days", "(0, inf)")
weeks = kind("weeks", "(0, inf)")
number = kind("", "[0, inf)")
