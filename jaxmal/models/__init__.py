"""The models that ship with jaxmal. Their presets are the TOML files in `presets`."""

from jaxmal.models.assembly import Assembly
from jaxmal.models.district import District
from jaxmal.models.griffin import Griffin
from jaxmal.models.imperial import Imperial
from jaxmal.models.mpumalanga import Mpumalanga
from jaxmal.models.programme import Programme
from jaxmal.models.zambia import Zambia

__all__ = ["Assembly", "District", "Griffin", "Imperial", "Mpumalanga", "Programme", "Zambia"]
