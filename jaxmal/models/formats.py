"""The settings that give a scenario of an earlier format its numbers."""

from jaxmal.core.model import Model
from jaxmal.models.district import District
from jaxmal.models.imperial import Imperial

_BEFORE_FORMAT_3: dict[type[Model], dict[str, bool]] = {
    Imperial: {"nets.whole_table": False},
    District: {"vector_control.cuts_imports": False},
}


def settings_of_format(kind: type[Model], version: int) -> dict[str, bool]:
    """Those that the format lacks, where their defaults would change its results."""
    if version >= 3:
        return {}
    return next((each for base, each in _BEFORE_FORMAT_3.items() if issubclass(kind, base)), {})
