"""The models that ship with jaxmal. Their presets are the TOML files in `presets`."""

from jaxmal.models.assembly import Assembly
from jaxmal.models.mpumalanga import Mpumalanga

__all__ = ["Assembly", "Mpumalanga"]
