"""The base class of every model."""

import inspect
from collections.abc import Mapping
from typing import Any, Self

from jaxmal.core import display, editing
from jaxmal.core.equations import Equations
from jaxmal.core.subclassing import read_class_body
from jaxmal.core.time_varying import with_time_varying
from jaxmal.errors import InputError

MODEL_CLASSES: dict[str, type["Model"]] = {}


class Model(Equations):
    """A compartmental model. Time is in years, unless ``time_unit`` is ``"day"`` or ``"week"``.

    A subclass declares its fields with `parameter` and `setting`, names its `compartments`, and
    gives `initial` and `flows`. The other methods are optional. A plain ``end = 2030`` in its body
    changes an inherited default. Instances never change: `set` returns a new one.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        read_class_body(cls, Model)
        cls.name = cls.__dict__.get("name", cls.__name__)
        # Neither a subclass for time-varying effects nor a Dask worker's copy may take the name.
        if not cls.__dict__.keys() & {"_plain", "_is_copy"} and not inspect.isabstract(cls):
            MODEL_CLASSES[cls.name] = cls

    def __post_init__(self) -> None:
        if not hasattr(type(self), "compartments"):
            raise InputError(f'{self.name} lacks compartments, as in compartments = ("S", "I").')
        for name, value in editing.normalised_fields(self).items():
            setattr(self, name, value)

    def __check_init__(self) -> None:
        editing.validate(self)

    def set(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """A copy with parameters or settings changed. It works under `jit`, `vmap` and `grad`.

        A path with no dot can also be a keyword.

        >>> import jaxmal as jm
        >>> model = jm.load("assembly").set({"mda.coverage": 0.5, "mda.coverage.patch2": 0.7})
        >>> model.get("mda.coverage")
        array([0.5, 0.7])
        """
        if not isinstance(values, Mapping | None):
            raise InputError(f"set() takes a mapping from path to value, not {values!r}.")
        values = {**(values or {}), **named}
        return editing.with_values(with_time_varying(self, values), values)

    def get(self, path: str) -> Any:
        """The value at `path`: a number, an array over the axes left off, or a `Table`."""
        return editing.value_at(self, path)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)
