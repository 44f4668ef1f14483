"""The one rule by which names of places and columns are matched, and lists of names in messages."""

import unicodedata
from collections.abc import Iterable, Sequence

from jaxmal.errors import likely_slip


def name_key(name: str) -> str:
    """Give a key that is equal for names that differ only in letter case and spacing."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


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
