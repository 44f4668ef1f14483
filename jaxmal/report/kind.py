"""What each kind of result declares about how it is shown."""

import dataclasses
from collections.abc import Callable, Mapping

import xarray as xr

from jaxmal.report.contents import Contents
from jaxmal.report.style import Picture
from jaxmal.report.terminal import main_table

Plot = Callable[[xr.Dataset], Picture]
#: A figure that is drawn only when it is called for.
Drawing = Callable[[], Picture]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Kind:
    """How one kind of result is put in words, figures and tables. Each function takes the result."""

    #: The sentence that ends a command.
    answer: Callable[[xr.Dataset], str]
    #: The main figure.
    plot: Plot
    #: Other figures that `jm.plot` draws, by the name of their view.
    views: Mapping[str, Plot] = dataclasses.field(default_factory=dict)
    #: Other figures that are saved with the result, by the end of their file's name. One under ""
    #: is saved in place of the main figure.
    saved_figures: Callable[[xr.Dataset], dict[str, Drawing]] = lambda result: {}
    #: The tables and notes that a command prints before its answer.
    printed: Callable[[xr.Dataset], list[str]] = main_table
    #: What its page and workbook hold, if it has them.
    contents: Callable[[xr.Dataset], Contents] | None = None
