"""The way round code that reads or rewrites jaxprs, which any release of JAX may change."""

import threading
import warnings
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxmal.errors import InputError, is_out_of_memory

T = TypeVar("T")
#: Taken by the first warning, and never given back.
_WARNED = threading.Lock()


def or_plainly(tuned: Callable[[], T], plain: Callable[[], T]) -> T:
    """Give the result of `tuned`, or else that of `plain` with one warning a process.

    If `plain` fails too, the fault is not the tuning's, and its error is raised with no warning.
    """
    try:
        return tuned()
    except Exception as error:
        if isinstance(error, InputError) or is_out_of_memory(error):
            raise
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"
    result = plain()
    if _WARNED.acquire(blocking=False):
        warnings.warn(
            f"jaxmal's tuned code fails on JAX {jax.__version__} ({cause}), so it uses plain "
            "jax.jit and jax.vmap there. Results are checked as usual, but take longer. A newer "
            "jaxmal or an older JAX may mend this.",
            stacklevel=2,
        )
    return result
