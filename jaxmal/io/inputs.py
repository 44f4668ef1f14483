"""The files that a command has read, so that it writes over none of them."""

import contextlib
import contextvars
from collections.abc import Iterator
from pathlib import Path

_INPUTS: contextvars.ContextVar[list[Path] | None] = contextvars.ContextVar("inputs", default=None)


@contextlib.contextmanager
def noting_inputs() -> Iterator[None]:
    token = _INPUTS.set([])
    try:
        yield
    finally:
        _INPUTS.reset(token)


def note_input(path: Path) -> None:
    if (inputs := _INPUTS.get()) is not None:
        inputs.append(path.expanduser().absolute())


def inputs_read() -> list[Path]:
    return list(dict.fromkeys(_INPUTS.get() or ()))


def is_input(path: Path) -> bool:
    """Whether the command has read this file by any name, so also through a link."""
    inputs = _INPUTS.get() or []
    return path.exists() and any(other.exists() and path.samefile(other) for other in inputs)
