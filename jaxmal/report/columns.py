"""The heading, the unit and the number format of each column that a person reads."""

import enum
import math
import numbers
from typing import NamedTuple

import pandas as pd


class Style(enum.Enum):
    """Each value is the format that a spreadsheet gives it."""

    TEXT = "@"
    DATE = "yyyy-mm-dd"
    WHOLE = "#,##0"
    DOLLARS = '"$"#,##0'
    PRICE = '"$"#,##0.00'
    SHARE = "0.0%"
    ANY = "General"


class Column(NamedTuple):
    heading: str
    style: Style = Style.ANY
    unit: str = ""

    @property
    def heading_with_unit(self) -> str:
        return f"{self.heading} ({self.unit})" if self.unit else self.heading

    def text(self, value: object) -> str:
        """Write one cell for reading, never with an exponent unless it is tiny."""
        if pd.isna(value):  # type: ignore[call-overload]
            return ""
        if isinstance(value, bool):
            return "yes" if value else "no"
        if not isinstance(value, numbers.Real) or self.style is Style.TEXT:
            return str(value)
        number = float(value)
        if math.isinf(number):
            return "averts no more" if self.style is Style.PRICE else "no limit"
        if self.style is Style.SHARE:
            return share(number)
        if self.style in (Style.DOLLARS, Style.PRICE):
            has_cents = self.style is Style.PRICE and abs(number) < 100
            return f"${number:,.2f}" if has_cents else f"${number:,.0f}"
        if self.style is Style.WHOLE:
            return f"{round(number):,}"
        return plain_number(number)


def plain_number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value:.6g}"


def share(value: float) -> str:
    """Write a percentage that is 0 or 100 only if it is exactly that."""
    is_near_an_end = 0 < value < 0.01 or 0.99 < value < 1
    return f"{min(max(value, 0.001), 0.999):.1%}" if is_near_an_end else f"{value:.0%}"


def about(value: float) -> str:
    """Write three significant digits, with commas and no exponent."""
    rounded = float(f"{float(value):.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded + 0.0:g}"


def price(dollars: float) -> str:
    return f"${dollars:.2f}" if dollars < 10 else f"${about(round(dollars, 0))}"


_USD = "US dollars"
_BURDENS = {"cases": "Cases", "deaths": "Deaths", "dalys": "DALYs"}
_COLUMNS = {
    **{name: Column(name.capitalize(), Style.DATE) for name in ("date", "start", "end", "origin")},
    **{f"period_{end}": Column(end.capitalize(), Style.DATE) for end in ("start", "end")},
    **{
        f"within_{level}": Column(f"Within the {level}% interval", Style.SHARE)
        for level in (50, 95)
    },
    **{
        f"{name}_averted": Column(f"{word} averted", Style.WHOLE) for name, word in _BURDENS.items()
    },
    **{
        f"{name}_averted_{end}": Column(f"{word} averted, {end}", Style.WHOLE, "90% interval")
        for name, word in _BURDENS.items()
        for end in ("lower", "upper")
    },
    **{
        f"extra_cost_per_{word.lower()}": Column(f"Extra cost for each {word}", Style.PRICE, _USD)
        for word in ("case", "death", "DALY")
    },
    "cost": Column("Cost", Style.DOLLARS, _USD),
    "budget": Column("Budget", Style.DOLLARS, _USD),
    "dollars": Column("Price", Style.PRICE, _USD),
    "choice": Column("Option"),
    "next_cheaper": Column("Next cheaper option"),
    "runner_up": Column("Likeliest other option"),
    "firmness": Column("Firmness", Style.SHARE, "share of draws"),
    "share_of_cases_averted": Column("Share of cases averted", Style.SHARE),
    "cases_with_nothing_new": Column("Cases with nothing new", Style.WHOLE),
    "reported_cases_averted": Column("Reported cases averted", Style.WHOLE),
    "reported_last_year": Column("Reported", Style.WHOLE, "cases in the last year of counts"),
    "modelled_reported_last_year": Column("Modelled as reported", Style.WHOLE, "cases"),
    "modelled_clinical_last_year": Column("Modelled, reported or not", Style.WHOLE, "cases"),
    "population": Column("Population", Style.WHOLE, "people"),
    "people": Column("Their people", Style.WHOLE),
    "districts": Column("Districts", Style.WHOLE),
    "prevalence": Column("Prevalence", Style.SHARE),
    "resistance": Column("Pyrethroid resistance", Style.SHARE),
    "treated": Column("Cases treated", Style.SHARE),
    "coverage": Column("Coverage", Style.SHARE),
    "existing_nets.coverage": Column("Nets in use", Style.SHARE),
    "reporting": Column("Positive fevers reported", Style.SHARE),
    "eir": Column("EIR", Style.ANY, "infectious bites an adult a year"),
    "peak_month": Column("First month of the peak", Style.WHOLE, "1 is January"),
    "peak_share": Column("Cases in the peak's four months", Style.SHARE),
    "tested": Column("Tested", Style.WHOLE, "people"),
    "r_hat": Column("R-hat"),
    "sha256": Column("SHA-256"),
}


def column_of(name: str) -> Column:
    """Look a column up. A parameter's path is its own heading."""
    return _COLUMNS.get(name) or Column(
        name if "." in name else name.replace("_", " ").capitalize()
    )


def with_interval(name: str, heading: str, level: str, style: Style) -> dict[str, Column]:
    """Describe the column `name`, and the columns ``lower`` and ``upper`` beside it."""
    ends = {end: Column(end.capitalize(), style, f"{level} interval") for end in ("lower", "upper")}
    return {name: Column(heading, style), **ends}
