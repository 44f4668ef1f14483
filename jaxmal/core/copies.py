"""Changed copies of Equinox modules."""

import dataclasses
from typing import TypeVar

import equinox as eqx

M = TypeVar("M", bound=eqx.Module)


def replaced(module: M, /, **fields: object) -> M:
    """Copy a module with some fields swapped, unchecked. Unlike `eqx.tree_at`, it swaps static ones too."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):
        object.__setattr__(copy, field.name, fields.get(field.name, getattr(module, field.name)))
    return copy
