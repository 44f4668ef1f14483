"""The one rule by which names of places and columns are matched, and lists of names in messages."""

import collections
import unicodedata
from collections.abc import Iterable, Sequence

from jaxmal.errors import likely_slip

#: It parts a region from a place within it, as in "Northmark / Korvale".
WITHIN = " / "


def fold(text: str) -> str:
    """Put text in lower case, without accents."""
    plain = unicodedata.normalize("NFKD", text.casefold())
    return "".join(char for char in plain if not unicodedata.combining(char))


def name_key(name: str) -> str:
    """Give a key that is equal for names that differ only in letter case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def matched_places(names: Iterable[str], known: Iterable[str]) -> dict[str, str]:
    """Find the known place that each name stands for. Names that match nothing are left out.

    A place with its region in front also matches the place alone, if neither could be another.
    """
    by_key = {name_key(place): place for place in known}
    keys = {name: name_key(name) for name in names}
    unused = by_key.keys() - set(keys.values())
    unmatched = set(keys.values()) - by_key.keys()
    pairs = [
        (key, other)
        for key in unmatched
        for other in by_key
        if key.endswith(WITHIN + other) or other.endswith(WITHIN + key)
    ]
    uses = collections.Counter(key for pair in pairs for key in pair)
    by_key |= {
        key: by_key[other]
        for key, other in pairs
        if uses[key] == uses[other] == 1 and other in unused
    }
    return {name: by_key[key] for name, key in keys.items() if key in by_key}


def some(names: Sequence[str], most: int = 8) -> str:
    """List the first of `names`. A blank one stands for all places."""
    shown = ", ".join(name or "all places" for name in names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown


def with_nearest(unmatched: Sequence[str], known: Iterable[str], most: int = 30) -> str:
    """List names that match nothing, each with the known name that it may be a slip for."""
    candidates = list(known)
    described = []
    for name in unmatched[:most]:
        nearest = likely_slip(name, candidates)
        described.append(f"{name} (nearest: {nearest})" if nearest else name)
    return some([*described, *unmatched[most:]], most)
