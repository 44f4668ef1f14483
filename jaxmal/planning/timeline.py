"""The months, periods and knots that all districts of a projection share, and with them their kernels."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmal.core.model import Model
from jaxmal.core.table import Table
from jaxmal.dates import add_days, month_start, to_days, to_years
from jaxmal.errors import InputError
from jaxmal.inference.families import Observations
from jaxmal.inference.likelihood import Data
from jaxmal.inference.observations import Observed, lay_out
from jaxmal.planning.evidence import Evidence

#: Sums over the whole run, which follow the rows.
TOTALS = ("deaths", "dalys")
#: The months before the first date, in which the model takes up its season.
_LEAD_MONTHS = 18
_MOST_YEARS = 40


@dataclasses.dataclass(frozen=True)
class Timeline:
    """The times at which all districts' runs are read.

    A run is read in rows: `fevers` by period, `cases` and `prevalence` by month, and `totals`.

    Attributes:
        edges: Those of the months that are projected, in decimal years.
        periods: ``start`` and ``end`` of those months, and then of the counts' other periods. With
            no counts there are none.
        knots: Those of the weather, each quarter from the start of the run.
        last: When the data of all districts end.
        end: That of the model's run.
        summed: The counters of `totals`.
        surveyed: The output that surveys observe.
    """

    edges: Float[np.ndarray, " edges"]
    periods: pd.DataFrame
    knots: Float[np.ndarray, " knots"]
    last: float
    end: float
    summed: tuple[str, ...] = TOTALS
    surveyed: str = "survey_prevalence"

    @classmethod
    def of(cls, districts: Sequence[Evidence], dates: pd.Series, until: float) -> "Timeline":
        """Cover the districts' data and the `dates` of the campaigns, and go on to `until`."""
        rows = pd.concat([district.rows for district in districts])
        if rows.empty:
            raise InputError("No district has a prevalence or counts. Give either, or both.")
        last = rows["end"].max()
        first = min([rows["start"].min(), *dates])
        if not last <= until < first + _MOST_YEARS:
            until_day, last_day, first_day = to_days(np.array([until, last, first]))
            raise InputError(
                f"until is {until_day}. It has to be after the last data, of {last_day}, and within "
                f"{_MOST_YEARS} years of the first date, {first_day}."
            )
        # Months are counted from the year 0. The last is that of the day before `until`.
        days = add_days(to_days(np.array([first, until])), np.array([0, -1]))
        first_month, last_month = days.astype("M8[M]").astype(int) + 1970 * 12
        edges = to_years(month_start(np.arange(first_month, last_month + 2)))
        knots = to_years(month_start(np.arange(first_month - _LEAD_MONTHS, last_month + 4, 3)))
        counts = rows.loc[rows["tested"].isna(), ["start", "end"]]
        monthly = pd.DataFrame({"start": edges[:-1], "end": edges[1:]})
        periods = pd.concat([monthly, _to_the_day(counts)]).drop_duplicates(ignore_index=True)
        periods = periods[:0] if counts.empty else periods
        return cls(edges, periods, knots, last, edges[-1])

    def until_last_data(self, pcr: bool) -> "Timeline":
        """Read no month after the data, so that a fit's runs stop there. Surveys may be by PCR."""
        edges = self.edges[: np.searchsorted(self.edges, self.last, "right") + 1]
        periods = self.periods[self.periods["start"] < edges[-1]].reset_index(drop=True)
        surveyed = "survey_prevalence_pcr" if pcr else self.surveyed
        return dataclasses.replace(self, edges=edges, periods=periods, summed=(), surveyed=surveyed)

    @property
    def months(self) -> int:
        return len(self.edges) - 1

    @property
    def size(self) -> int:
        return self.prevalence.stop + len(self.summed)

    @property
    def fevers(self) -> slice:
        """The rows of fevers with a positive test, of which a share is reported."""
        return slice(0, len(self.periods))

    @property
    def cases(self) -> slice:
        return slice(self.fevers.stop, self.fevers.stop + self.months)

    @property
    def prevalence(self) -> slice:
        return slice(self.cases.stop, self.cases.stop + self.months)

    @property
    def totals(self) -> slice:
        return slice(self.size - len(self.summed), self.size)

    @property
    def values(self) -> dict[str, object]:
        """The values, by path, that put a model on this timeline."""
        weather = Table(self.knots, np.zeros(len(self.knots)))
        return {"start": self.knots[0], "end": self.end, "weather": weather}

    def readout(self, model: Model) -> tuple[Observed, Int[np.ndarray, " rows"]]:
        """Lay out the readings of a run, and give the position among them of each row."""
        months = pd.DataFrame({"start": self.edges[:-1], "end": self.edges[1:]})
        parts = [
            self.periods.assign(series="positive_fevers", tested=np.nan),
            months.assign(series="clinical", tested=np.nan),
            months.assign(series=self.surveyed, tested=1.0),
        ]
        rows = pd.concat([part for part in parts if len(part)], ignore_index=True).assign(place="")
        readout, cells = lay_out(model, rows, self.summed)
        return readout, np.append(cells, np.flatnonzero(readout.is_outcome))

    def rows_of(self, counts: pd.DataFrame) -> Int[np.ndarray, " counts"]:
        """Find the row of each count's period."""
        wanted = pd.MultiIndex.from_frame(_to_the_day(counts[["start", "end"]]))
        return pd.MultiIndex.from_frame(self.periods).get_indexer(wanted)

    def data(self, district: Evidence) -> Data:
        """Put a district's data in the rows. A survey is taken to be at the middle of its month."""
        values, tested = np.zeros((2, self.size))
        is_fitted = np.zeros(self.size, bool)
        counted = self.rows_of(district.counts)
        surveys = district.surveys
        months = np.searchsorted(self.edges, (surveys["start"] + surveys["end"]) / 2, "right") - 1
        surveyed = self.prevalence.start + np.minimum(months, self.months - 1)
        values[counted] = district.counts["count"]
        np.add.at(values, surveyed, surveys["count"])
        np.add.at(tested, surveyed, surveys["tested"])
        is_fitted[counted] = True
        is_fitted[surveyed] = True
        return Data(Observations(values, tested, 0 * values), is_fitted, np.ones(self.size))


def _to_the_day(periods: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({end: to_years(to_days(periods[end].to_numpy())) for end in periods})
