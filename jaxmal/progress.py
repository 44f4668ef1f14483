"""What terminals and notebooks are told while they wait."""

import contextlib
import dataclasses
import functools
import logging
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from tqdm import tqdm

_PATIENCE = 1.0


def _is_watched() -> bool:
    in_notebook = "IPython" in sys.modules and sys.modules["IPython"].get_ipython() is not None
    return in_notebook or sys.stderr.isatty()


@dataclasses.dataclass
class _Log:
    total: int
    unit: str
    done: int = 0

    def update(self, more: int) -> None:
        tenths = 10 * self.done // self.total
        self.done += more
        if 10 * self.done // self.total > tenths:
            logging.getLogger("jaxmal").info(f"Done {self.done} of {self.total} {self.unit}.")


@contextlib.contextmanager
def progress_bar(
    total: int | None, unit: str, show: bool | None = None, is_logged: bool = False
) -> Iterator[Callable[[int], Any]]:
    """Yield a function that takes how many more are done.

    By default the bar shows in a terminal or a notebook, once the work has taken a second. It is
    plain text, so a notebook needs no widgets. With `is_logged`, a run that nobody watches logs each tenth.
    """
    hidden = not (_is_watched() if show is None else show)
    if hidden and is_logged and show is None and total:
        yield _Log(total, unit).update
        return
    with tqdm(total=total, unit=f" {unit}", disable=hidden, delay=0 if show else _PATIENCE) as bar:
        yield bar.update


@functools.cache
def _say_once(words: str) -> None:
    tqdm.write(words, sys.stderr)


@contextlib.contextmanager
def notice_of_compiling() -> Iterator[None]:
    words = "Compiling. The same question with other values will not wait for this again."
    timer = threading.Timer(_PATIENCE, _say_once, [words])
    if _is_watched():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
