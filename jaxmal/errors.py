"""The exceptions and warnings that jaxmal raises, and help with their messages."""

import difflib
import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """Input that cannot be used. The message names the field, the value and the remedy."""

    #: The file and line of a model's code that it is about, where no traceback shows that.
    line: tuple[str, int] | None = None


class SolveError(RuntimeError):
    """A solve that no method could bring within its tolerance."""


class ResultWarning(UserWarning):
    """Something that a reader of the result has to know, such as points that failed."""


def is_out_of_memory(error: BaseException) -> bool:
    message = str(error).lower()
    is_xlas = "resource_exhausted" in message or "out of memory" in message
    return isinstance(error, MemoryError) or is_xlas


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or else lists some."""
    names = list(known)
    by_lower = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.lower(), by_lower, n=1, cutoff=0.6)
    if nearest:
        return f"Did you mean '{by_lower[nearest[0]]}'?"
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else '.'}"


def check_replicates(count: object) -> None:
    if not isinstance(count, numbers.Integral) or not 1 <= int(count) <= 10**6:
        raise InputError(f"replicates is {count}. Give a whole number from 1 to 1,000,000.")


def check_samples(count: int) -> None:
    if not 16 <= count <= 2**20 or count & (count - 1):
        raise InputError(f"samples is {count}. Give a power of two from 16 to {2**20:,}.")
