"""Column names: what they mean in English, Portuguese and French, and how options find them."""

import re
import unicodedata
from functools import lru_cache

from jaxmal.errors import InputError, suggest
from jaxmal.io.tables.cells import show
from jaxmal.io.tables.grid import Table

_ROLES = {
    "year": "year years yr ano annee an epiyear isoyear decimalyear",
    "month": "month months mon mes mois monthname monthnumber",
    "week": "week wk semana semaine epiweek isoweek weeknumber weekno semanaepidemiologica",
    "quarter": "quarter qtr trimestre",
    "day": "day dia jour",
    "start": "start startdate datestart periodstart inicio datainicio datadeinicio debut "
    "datedebut datededebut from",
    "end": "end enddate dateend periodend fim datafim datadefim fin datefin datedefin to",
    "time": "time t tempo temps date dates data period periodo periode periodid periodcode "
    "periodname pe yearmonth monthyear yearweek weekstart weekstarting weekending weekend "
    "monthend monthending",
    "place": "place patch location site area village district province region zone county "
    "country state facility healthfacility clinic orgunit organisationunit organizationunit ou "
    "local localidade distrito provincia regiao zona pais unidadesanitaria lieu localite pays "
    "commune departement formationsanitaire admin1 admin2 adm1 adm2",
    "note": "note notes comment comments remark remarks description perioddescription source "
    "nota notas observacao observacoes comentarios fonte remarque remarques commentaires",
    "tested": "tested examined ntested numbertested testados examinados testes examines",
    "positive": "positive positives npositive numberpositive positivo positivos positif positifs",
}
_ROLE = {name: role for role, names in _ROLES.items() for name in names.split()}
TOTALS = frozenset({"total", "totals", "totais", "totaux", "subtotal", "sum", "soma", "somme"})


def fold(text: str) -> str:
    """Lower case, without accents."""
    plain = unicodedata.normalize("NFKD", text.casefold())
    return "".join(char for char in plain if not unicodedata.combining(char))


@lru_cache(maxsize=4096)
def words(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W\d_]+|\d+", fold(text)))


def name_key(name: str) -> str:
    """Equal for names that differ only in letter case and spacing."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def role(name: str) -> str | None:
    """What a column of this name holds, if the name says."""
    joined = "".join(words(name))
    return _ROLE.get(joined) or _ROLE.get(joined.removesuffix("name"))


def with_role(table: Table, wanted: str) -> list[int]:
    return [column for column, name in enumerate(table.header) if role(name) == wanted]


def option(name: str, value: str | None = None) -> str:
    """How to give an option, for a message."""
    if value is None:
        return f"{name}= in Python, --{name} on the command line"
    return f'{name}="{value}" in Python, --{name} {value} on the command line'


def check_choice(name: str, value: str | None, *choices: str) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{name} is {value!r}. Use {' or '.join(map(repr, choices))}.")


def listed(names: list[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(show, names[:most])) + more


def find_column(table: Table, name: str, purpose: str) -> int:
    """The position of the column that the option `purpose` names."""
    found = [c for c, header in enumerate(table.header) if name_key(header) == name_key(name)]
    at = f"{table.name}, row {table.header_row}"
    if not found:
        raise InputError(
            f"{at} has no column {name!r}, given as {purpose}. {suggest(name, table.header)}"
        )
    if len(found) > 1:
        letters = " and ".join(table.letters[column] for column in found)
        raise InputError(f"{at}: columns {letters} are both called {name!r}. Rename one.")
    return found[0]
