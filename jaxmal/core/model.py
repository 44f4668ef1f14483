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
    """The base class of every compartmental model.

    A subclass declares its fields with `parameter` and `setting`, names its `compartments`, and gives
    the methods `initial` and `flows`. The other methods are optional. Instances never change: `set`
    returns a new one. Print a model to see all its paths, values, units and ranges.

    Time is in years, unless the class body sets ``time_unit`` to ``"day"`` or ``"week"``. Such a model
    also has the setting ``origin``, the date of time 0. A plain value in the class body, such as
    ``end = 2030``, changes an inherited default.

    Every model has the settings below. Like its own fields, they are given by keyword.

    Args:
        start, end: When the run starts, and when a simulation ends.
        patches: The names of the places that people live in. They label the first axis of each
            compartment. With none, the model is of one place and has no such axis.
        solver_method: ``"fixed"``, ``"adaptive"``, ``"stiff"``, or a Diffrax solver or its name. Its
            path is ``solver.method``, and those of the next three are alike.
        solver_steps_per_year: How many fixed steps a year to try first.
        solver_tolerance: The relative error allowed in a result.
        solver_precision: The precision of fixed steps, ``"float64"`` or ``"float32"``.

    Example:
        >>> import jaxmal as jm
        >>> class Endemic(jm.Model):
        ...     compartments = ("S", "I")
        ...     contact: float = jm.parameter(4.0, "Infectious contacts", unit="per year")
        ...     recovery: float = jm.parameter(2.0, "The rate of recovery", unit="per year")
        ...
        ...     def initial(self):
        ...         return {"S": 990.0, "I": 10.0}
        ...
        ...     def flows(self, y, now):
        ...         force = self.contact * y.I / y.population
        ...         return [jm.Flow("S", "I", force), jm.Flow("I", "S", self.recovery)]
        >>> model = Endemic(contact=5.0)
        >>> print(f"{jm.evaluate(model, 'I'):.0f} are infected after {model.end:g} years")
        600 are infected after 10 years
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
        """Return a copy with parameters or settings changed.

        Parameters can be set under `jit`, `vmap` and `grad`. Settings are applied first, then whole
        parameters, then single elements, whatever the order in which they are given.

        Args:
            values: New values by path. ``"mda.coverage"`` names a whole parameter, and
                ``"mda.coverage.patch2"`` one element of it. ``"seasonal.PATH"`` and ``"drift.PATH"``
                take a `Table` of shifts that make the parameter at PATH vary in time.
            **named: More values, for paths that have no dot.

        Returns:
            The new model.

        Raises:
            InputError: If a path is unknown, or a value is out of range or breaks a constraint.

        Example:
            >>> import jaxmal as jm
            >>> model = jm.load("assembly").set({"mda.coverage": 0.5, "mda.coverage.patch2": 0.7})
            >>> model.get("mda.coverage").tolist()
            [0.5, 0.7]
        """
        if not isinstance(values, Mapping | None):
            raise InputError(f"set() takes a mapping from path to value, not {values!r}.")
        values = {**(values or {}), **named}
        return editing.with_values(with_time_varying(self, values), values)

    def get(self, path: str) -> Any:
        """Return the value of a parameter or setting.

        Args:
            path: Its path, with or without labels, as ``"mda.coverage.patch2"`` or ``"mda.coverage"``.

        Returns:
            For a parameter: a number, an array over the axes whose labels were left off, a `Table` if
            it varies in time, its Equinox module, or None if it has no value. For a setting: its value.
        """
        return editing.value_at(self, path)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)
