"""What a model's class body means, and the slips in one that would otherwise go unseen."""

import dataclasses
import functools
import inspect
from typing import Any

from jaxmal.core.declarations import Parameter, declared_by, setting, with_default
from jaxmal.dates import DAYS_IN
from jaxmal.errors import InputError, suggest

_METHODS = ("flows", "schedules", "lags", "outputs", "units", "outcomes", "constraints")
#: By unit of time, the default `end`, and steps a year that follow a fast outbreak.
_DEFAULTS = {"day": (365.0, 8 * 365), "week": (52.0, 16 * 52)}


def _read_time_unit(cls: Any, annotations: dict[str, Any]) -> None:
    """Give a class that counts days or weeks the settings and defaults that go with them."""
    body = vars(cls)
    written = body.get("time_unit")
    if not isinstance(written, str):
        return
    unit = written.casefold().removesuffix("s")
    if unit not in DAYS_IN:
        raise InputError(f"{cls.__name__}.time_unit is '{written}'. {suggest(unit, DAYS_IN)}")
    annotations.pop("time_unit", None)
    if unit == cls._time_unit:
        return
    if cls._time_unit != "year":
        raise InputError(f"{cls.__name__}.time_unit differs from that of its base class.")
    origin = body.get("origin", "")
    if isinstance(origin, dataclasses.Field):
        raise InputError(f"{cls.__name__}.origin is the date of time 0. Rename the field.")
    cls._time_unit = unit
    for name, value in zip(("end", "solver_steps_per_year"), _DEFAULTS[unit], strict=True):
        setattr(cls, name, body.get(name, value))
    cls.origin = setting(origin, f"The date of {unit} 0, if it has one")
    annotations["origin"] = str


def _with_defaults(user_init: Any, base: Any) -> Any:
    """Wrap a user's ``__init__``, so that it need set only what has no default, such as a network."""

    @functools.wraps(user_init)
    def init(self: Any, *arguments: Any, **named: Any) -> None:
        for field in dataclasses.fields(self):
            if field.name in vars(self):
                continue
            if field.default_factory is not dataclasses.MISSING:
                setattr(self, field.name, field.default_factory())
            elif field.default is not dataclasses.MISSING:
                setattr(self, field.name, field.default)
        user_init(self, *arguments, **named)
        base.__post_init__(self)

    return init


class _CalledByInit:
    """Hides ``__post_init__`` from Equinox, which would warn that an own ``__init__`` skips it."""

    def __init__(self, base: Any) -> None:
        self.base = base

    def __get__(self, model: Any, owner: type) -> Any:
        if model is None and vars(owner).get("__post_init__") is self:
            raise AttributeError
        return self.base.__post_init__.__get__(model, owner)


def read_class_body(cls: type, base: type) -> None:
    """Rewrite and check a subclass of `base`, before Equinox makes it a dataclass.

    It applies ``time_unit``, wraps a user's ``__init__``, turns plain values into new defaults, and
    refuses names that clash with those of every model.
    """
    inherited = getattr(cls, "__dataclass_fields__", {})
    annotations = dict(inspect.get_annotations(cls))
    _read_time_unit(cls, annotations)
    if "__init__" in vars(cls):
        cls.__init__ = _with_defaults(vars(cls)["__init__"], base)  # type: ignore[misc]
        cls.__post_init__ = _CalledByInit(base)  # type: ignore[attr-defined]
    for name, member in list(vars(cls).items()):
        if isinstance(member, dataclasses.Field):
            is_setting = name in base.__dataclass_fields__  # type: ignore[attr-defined]
            if is_setting and isinstance(declared_by(member), Parameter):
                raise InputError(
                    f"{cls.__name__}.{name} is a setting of every model. Write '{name} = ...' to "
                    "change it, or give the parameter another name."
                )
            # Models from before there were these members may have a field of that name.
            is_member = hasattr(base, name) and name not in ("events", "abilities")
            if not is_setting and (is_member or name in ("name", "compartments")):
                raise InputError(
                    f"{cls.__name__}.{name} hides a member of every model. Give the field another "
                    f"name; path='{name}' keeps this one for users."
                )
        elif name in inherited and declared_by(inherited[name]):
            # A plain value, as in ``end = 2030``, is a new default.
            source = vars(cls).get("_source", "assumed")
            setattr(cls, name, with_default(inherited[name], member, source))
            annotations[name] = inherited[name].type
    cls.__annotations__ = annotations
    _check_method_names(cls, base)


def _check_method_names(cls: type, base: type) -> None:
    """Refuse a method that is named in the singular, such as ``flow`` for ``flows``."""
    for method in _METHODS:
        singular = method[:-1]
        has_singular = inspect.isfunction(vars(cls).get(singular))
        if has_singular and getattr(cls, method) is getattr(base, method):
            raise InputError(f"{cls.__name__}.{singular} would never be called. Name it {method}.")
