"""Which back end serves a device."""

import importlib
import os
from typing import cast

from jaxmal.core.fallback import or_plainly
from jaxmal.engine.backends import plain
from jaxmal.engine.backends.program import Backend
from jaxmal.errors import InputError

_NAMES = ("cpu", "gpu", "plain")
PLAIN = cast(Backend, plain)


def _name(platform: str) -> str:
    if os.environ.get("JAXMAL_PLAIN_XLA"):
        return "plain"
    name = os.environ.get("JAXMAL_BACKEND") or ("cpu" if platform == "cpu" else "gpu")
    if name not in _NAMES:
        raise InputError(
            f"JAXMAL_BACKEND is {name!r}. Set it to 'cpu', 'gpu' or 'plain', or leave it out."
        )
    return name


def backend(platform: str) -> Backend:
    """Choose the back end of a platform, unless JAXMAL_BACKEND names one or it cannot be imported."""
    module = f"jaxmal.engine.backends.{_name(platform)}"
    return or_plainly(lambda: cast(Backend, importlib.import_module(module)), lambda: PLAIN)


def takes_wide_chunks(platform: str) -> bool:
    """Whether batches are laid out for an accelerator, which JAXMAL_BACKEND can force on a CPU."""
    name = _name(platform)
    return platform != "cpu" if name == "plain" else name == "gpu"
