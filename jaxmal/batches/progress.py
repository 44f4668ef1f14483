"""A progress bar for terminals and notebooks."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from tqdm import tqdm


@contextlib.contextmanager
def progress_bar(total: int, unit: str, show: bool | None = None) -> Iterator[Callable[[int], Any]]:
    """Yield a function that takes how many more are done.

    By default the bar shows in a terminal or a notebook, once the work has taken a second. It is
    plain text, so a notebook needs no widgets.
    """
    in_notebook = "IPython" in sys.modules and sys.modules["IPython"].get_ipython() is not None
    watched = sys.stderr.isatty() or in_notebook
    hidden = not (watched if show is None else show)
    with tqdm(total=total, unit=f" {unit}", disable=hidden, delay=0 if show else 1) as bar:
        yield bar.update
