"""A programme's rules: what districts must or may not get, and caps and earmarks on measures."""

import dataclasses
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxmal.errors import InputError, suggest, warn
from jaxmal.names import matched_places, name_key, some
from jaxmal.planning.appraisal import Appraisal
from jaxmal.planning.knapsack import Allowed, Limit
from jaxmal.planning.options import NOTHING, Menu, checked_entries, checked_number

#: By verb, the other keys that its rule can have.
_KEYS = {
    "require": ("districts",),
    "bar": ("districts",),
    "fix": ("districts",),
    "cap": ("dollars", "most_districts"),
    "earmark": ("dollars",),
}
#: Every set of earmarks is a limit of its own.
_MOST_EARMARKS = 6
IsMeasure = Bool[np.ndarray, " measures"]


@dataclasses.dataclass(frozen=True)
class Rule:
    """One checked rule.

    Attributes:
        verb: ``require``, ``bar``, ``fix``, ``cap`` or ``earmark``.
        subject: The measure or option, as the user named it.
        measures: Those that it names.
        options: Those that it is about.
        districts: Those named; with none it is for all.
    """

    verb: str
    subject: str
    measures: IsMeasure
    options: Bool[np.ndarray, " options"]
    districts: tuple[str, ...] = ()
    dollars: float | None = None
    most_districts: float | None = None

    def __str__(self) -> str:
        where = some(self.districts, 20) or "every district"
        if self.verb == "earmark":
            return f"${self.dollars:,.0f} of the budget is kept for {self.subject}"
        if self.verb == "cap":
            caps = [] if self.dollars is None else [f"${self.dollars:,.0f}"]
            if self.most_districts is not None:
                noun = "district" if self.most_districts == 1 else "districts"
                caps.append(f"{self.most_districts:,.0f} {noun}")
            return f"at most {' and '.join(caps)} for {self.subject}"
        return {
            "require": f"{self.subject} in {where}",
            "bar": f"no {self.subject} in {some(self.districts, 20) or 'any district'}",
            "fix": f"exactly {self.subject} in {where}",
        }[self.verb]


def _measures_named(name: str, menu: Menu) -> IsMeasure:
    """Match a measure's name, or else a kind, or else a word of some names, such as a product."""
    key = name_key(name)
    names = [name_key(measure.name) for measure in menu.measures]
    for matches in (
        [key == other for other in names],
        [key == name_key(measure.kind) for measure in menu.measures],
        [bool(key and re.search(rf"(?<!\S){re.escape(key)}(?!\S)", other)) for other in names],
    ):
        if any(matches):
            return np.array(matches)
    known = [text for measure in menu.measures for text in (measure.kind, measure.name)]
    raise InputError(f"A rule names '{name.strip()}', which is no measure. {suggest(name, known)}")


def has_measure(menu: Menu) -> Bool[np.ndarray, "options measures"]:
    """Say which measures each option includes."""
    return np.array([[m in option.measures for m in menu.measures] for option in menu.options])


def _subject(verb: str, subject: str, menu: Menu) -> tuple[IsMeasure, Bool[np.ndarray, " options"]]:
    """Find the measures and the options that a name such as ``nets + SMC`` stands for."""
    includes = has_measure(menu)
    if name_key(subject) == NOTHING:
        return includes[0], includes.sum(1) == 0
    is_one_name = name_key(subject) in [name_key(measure.name) for measure in menu.measures]
    parts = [
        _measures_named(part, menu) for part in ([subject] if is_one_name else subject.split("+"))
    ]
    measures = np.any(parts, axis=0)
    has_each_part = np.all([(includes & part).any(1) for part in parts], axis=0)
    if verb in ("cap", "earmark"):
        return measures, (includes & measures).any(1)
    if verb == "fix":
        return measures, has_each_part & ~(includes & ~measures).any(1)
    return measures, has_each_part


def _districts_named(names: object, districts: Sequence[str]) -> tuple[str, ...]:
    """Match the districts of a rule: a list of names, or one text with commas between them."""
    if isinstance(names, str):
        names = [names] if matched_places([names], districts) else names.split(",")
    if not isinstance(names, list | tuple) or not names:
        raise InputError(f"A rule has the districts {names!r}. Give a list of names.")
    matches = matched_places(map(str, names), districts)
    for name in map(str, names):
        if name not in matches:
            raise InputError(
                f"A rule names '{name.strip()}', which is no district. {suggest(name, districts)}"
            )
    return tuple(matches.values())


def _rule(table: object, menu: Menu, districts: Sequence[str]) -> Rule:
    """Check one table of ``rules``."""
    verbs = [verb for verb in _KEYS if isinstance(table, dict) and verb in table]
    if len(verbs) != 1:
        raise InputError(f"The rule {table!r} needs exactly one of {', '.join(_KEYS)}.")
    (verb,) = verbs
    entries = checked_entries(table, f"A rule to {verb}", (verb,), _KEYS[verb])
    subject = str(entries[verb]).strip()
    amounts = {
        key: checked_number(entries[key], f"{key} of the rule to {verb} {subject}", 0)
        for key in ("dollars", "most_districts")
        if key in entries
    }
    if "dollars" in _KEYS[verb] and not amounts:
        raise InputError(f"The rule to {verb} {subject} needs {' or '.join(_KEYS[verb])}.")
    named = _districts_named(entries["districts"], districts) if "districts" in entries else ()
    measures, options = _subject(verb, subject, menu)
    if not options.any():
        raise InputError(
            f"A rule names '{subject}', which no option combines. Give a rule for each measure."
        )
    return Rule(verb, subject, measures, options, named, **amounts)


def rules_of(tables: Sequence[object], menu: Menu, districts: Sequence[str]) -> list[Rule]:
    """Check the rules, which is done before any run."""
    rules = [_rule(entries, menu, districts) for entries in tables]
    if sum(rule.verb == "earmark" for rule in rules) > _MOST_EARMARKS:
        raise InputError(f"There are too many earmarks. Keep to {_MOST_EARMARKS}.")
    for district in districts:
        _permitted(rules, district, np.ones(len(menu.options), bool))
    return rules


def _permitted(
    rules: Sequence[Rule], district: str, offered: Bool[np.ndarray, " options"]
) -> Bool[np.ndarray, " options"]:
    """Narrow a district's options by each rule. One for all districts holds where it is offered."""
    permitted = offered.copy()
    applied = []
    for rule in rules:
        if "districts" not in _KEYS[rule.verb] or district not in (rule.districts or [district]):
            continue
        keeps = ~rule.options if rule.verb == "bar" else rule.options
        if not (keeps & offered).any():
            if rule.districts:
                raise InputError(
                    f"A rule asks for {rule}, but that is not offered in {district}. SMC needs a "
                    "short season, by smc_season in the options; a vaccine needs none to be in use."
                )
            continue
        permitted &= keeps
        applied.append(str(rule))
    if not permitted.any():
        raise InputError(
            f"No budget can meet the rules, since {district} can have no option under all of "
            f"these: {'; '.join(applied)}. Drop one."
        )
    return permitted


def _warn_where_idle(rules: Sequence[Rule], appraisal: Appraisal) -> None:
    """Warn of districts in which what a rule requires is not offered."""
    for rule in rules:
        if rule.verb in ("require", "fix"):
            can_hold = (appraisal.is_offered & rule.options).any(1)
            exempt = [
                name
                for name in appraisal.districts[~can_hold]
                if name in (rule.districts or [name])
            ]
            if exempt:
                warn(f"The rule of {rule} is not met in {some(exempt)}, where that is not offered.")


def _earmark_limits(earmarks: Sequence[Rule], appraisal: Appraisal) -> list[Limit]:
    """Make a limit of each set of earmarks: what is spent outside it comes from the rest of the budget."""
    limits = []
    for size in range(1, len(earmarks) + 1):
        for group in itertools.combinations(earmarks, size):
            is_outside = ~np.any([rule.measures for rule in group], axis=0)
            kept = sum(rule.dollars or 0 for rule in group)
            limits.append(Limit(appraisal.costs_of(is_outside), -kept, is_on_the_budget=True))
    return limits


class Constraints(NamedTuple):
    allowed: Allowed
    limits: tuple[Limit, ...]


def constraints_of(rules: Sequence[Rule], appraisal: Appraisal) -> Constraints:
    """State the rules as a knapsack takes them."""
    allowed = appraisal.is_offered.copy()
    for index in np.flatnonzero(allowed.any(1)):
        allowed[index] = _permitted(rules, appraisal.districts[index], allowed[index])
    _warn_where_idle(rules, appraisal)
    limits = _earmark_limits([rule for rule in rules if rule.verb == "earmark"], appraisal)
    for rule in rules:
        if rule.verb == "cap" and rule.dollars is not None:
            limits.append(Limit(appraisal.costs_of(rule.measures), rule.dollars))
        if rule.most_districts is not None:
            limits.append(Limit(1.0 * (allowed & rule.options), rule.most_districts))
    return Constraints(allowed, tuple(limits))
