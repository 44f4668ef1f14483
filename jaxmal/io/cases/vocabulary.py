"""The words of `words.toml`, and how a column's name is cut into them."""

import functools
import re
import tomllib
from importlib import resources

from jaxmal.io.tables.headers import words

_DATA = tomllib.loads((resources.files(__package__) / "words.toml").read_text("utf-8"))
_SENSES: dict[str, frozenset[str]] = {}
for _sense, _lists in _DATA["senses"].items():
    for _word in " ".join(_lists.values()).split():
        _SENSES[_word] = _SENSES.get(_word, frozenset()) | {_sense}

MONTH_NAMES = {
    name: number
    for names in _DATA["months"].values()
    for number, name in enumerate(names.split(), 1)
}
MISSING = frozenset(_DATA["cells"]["missing"])
UNTIL = _DATA["cells"]["until"].split()
OTHER_CALENDARS = {
    name: frozenset(_DATA["cells"][name].split()) for name in ("Ethiopian", "Nepali")
}


def _known(word: str) -> frozenset[str]:
    """Look up the senses of a word, or of its singular."""
    stems = [word.removesuffix("s"), word.removesuffix("es"), word.removesuffix("x")]
    if word.endswith("ies"):
        stems.append(word[:-3] + "y")
    singulars = (stem for stem in stems if len(stem) > 2)
    return next(
        (_SENSES[spelling] for spelling in (word, *singulars) if spelling in _SENSES), frozenset()
    )


@functools.lru_cache(maxsize=4096)
def _cut(word: str) -> tuple[str, ...]:
    """Cut all of `word` into known words, or give none. Short ones would cut up names of places."""
    if _known(word):
        return (word,)
    for at in range(len(word) - 2, 2, -1) if len(word) < 60 else ():
        head, tail = word[:at], word[at:]
        if _known(head) and (len(tail) > 2 or tail in ("id", "no")) and (rest := _cut(tail)):
            return (head, *rest)
    return ()


@functools.lru_cache(maxsize=4096)
def tokens(name: str) -> tuple[str, ...]:
    """Split a name into words, alike for ``WeekEndDate``, ``week_end_date`` and ``weekenddate``."""
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name[:300])
    return tuple(part for word in words(apart) for part in _cut(word) or (word,))


def senses(name: str) -> frozenset[str]:
    """Give the meanings that `words.toml` lists for the words of a name, such as "cases" or "place"."""
    meanings = frozenset().union(*map(_known, tokens(name)))
    is_rate = "%" in name or re.search(
        r"(\b(?:per|por|pour|par|x)|/)[ _]*(10|mil|cent|capita)", name.replace("_", " ").lower()
    )
    return meanings | {"rate"} if is_rate else meanings


def is_known(name: str) -> bool:
    """Whether every word of a name is in the vocabulary, so that it is hardly a place's name."""
    return all(_known(token) or token.isdigit() for token in tokens(name))


def is_missing(cell: str) -> bool:
    return cell.casefold().strip("-\u2013\u2014?") in MISSING


def is_total(cell: str) -> bool:
    return "total" in senses(cell)
