"""The exceptions and warnings that jaxmal raises, and help with their messages."""

import contextlib
import contextvars
import difflib
import numbers
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator

#: The `_likeness` of a four-letter word to the same with one letter wrong.
_LIKELY = 0.75
_NOTED: contextvars.ContextVar[tuple[list[str], ...]] = contextvars.ContextVar("noted", default=())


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


def warn(message: str, stacklevel: int = 1) -> None:
    """Give a `ResultWarning`, and note it for the reports of results that are being made."""
    for messages in _NOTED.get():
        messages.append(message)
    warnings.warn(message, ResultWarning, stacklevel=stacklevel + 1)


@contextlib.contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Collect what `warn` says within the block, whatever filters the user has."""
    messages: list[str] = []
    token = _NOTED.set((*_NOTED.get(), messages))
    try:
        yield messages
    finally:
        _NOTED.reset(token)


@contextlib.contextmanager
def ignoring_warnings(pattern: str = "") -> Iterator[None]:
    """Drop the warnings that match, since the caller will say them better. None is noted."""
    token = _NOTED.set(())
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", pattern, ResultWarning)
            yield
    finally:
        _NOTED.reset(token)


def noted_warnings() -> list[str]:
    """Give each warning since the outermost `noting_warnings` began, once."""
    return list(dict.fromkeys(next(iter(_NOTED.get()), ())))


def _words(name: str) -> list[str]:
    plain = unicodedata.normalize("NFKD", name.casefold())
    return re.findall(r"[^\W_]+", "".join(c for c in plain if not unicodedata.combining(c)))


def _likeness(name: str, other: str) -> float:
    """Score two names' likeness from 0 to 1. Shared words are left out, so a common stem is no likeness."""
    words = _words(name)
    other_words = _words(other)
    rest = "".join(word for word in words if word not in other_words)
    other_rest = "".join(word for word in other_words if word not in words)
    if words and other_words and not (rest and other_rest):
        # One has all the other's words, as biting_rate has that of biting.
        return _LIKELY + (1 - _LIKELY) / (1 + len(rest + other_rest))
    return difflib.SequenceMatcher(None, rest, other_rest).ratio() if rest else 0.0


def likely_slip(name: str, known: Iterable[str]) -> str | None:
    """Find the known name that `name` is probably a slip for."""
    nearest = max(known, key=lambda other: _likeness(name, other), default=None)
    return nearest if nearest is not None and _likeness(name, nearest) >= _LIKELY else None


def suggest(name: str, known: Iterable[str]) -> str:
    """Offer the known name that `name` is a likely slip for, or else list some."""
    names = list(dict.fromkeys(known))
    if nearest := likely_slip(name, names):
        return f"Did you mean '{nearest}'?"
    if not names:
        return "There are none to choose from."
    stem = name.rpartition(".")[0].casefold()
    names = [other for other in names if other.casefold().startswith(f"{stem}.")] or names
    return f"Choose from: {', '.join(names[:20])}{', ...' if len(names) > 20 else '.'}"


def check_replicates(count: object) -> None:
    if not isinstance(count, numbers.Integral) or not 1 <= int(count) <= 10**6:
        raise InputError(f"replicates is {count}. Give a whole number from 1 to 1,000,000.")


def check_samples(count: int) -> None:
    if not 16 <= count <= 2**20 or count & (count - 1):
        raise InputError(f"samples is {count}. Give a power of two from 16 to {2**20:,}.")
