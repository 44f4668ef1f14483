"""Models that count days or weeks."""

from pathlib import Path

import numpy as np
import pytest
from textbook import School

import jaxmal as jm


def seasonal_decay(unit, year):
    class SeasonalDecay(jm.Model):
        time_unit = unit
        compartments = ("A", "B")
        end = 2 * year

        rate: float = jm.parameter(1.5 / year)
        rain: float = jm.parameter(jm.Table([0, 0.25, 0.5], [1, 3, 2], yearly=True), timed=True)
        when: float = jm.parameter(0.3 * year, unit=unit)

        def initial(self):
            return {"A": 1000.0}

        def schedules(self):
            return {
                "season": jm.Season(0.8, 0.2),
                "rain": self.rain,
                "on": jm.Step(self.when, 0, 1),
            }

        def flows(self, y, now):
            return [jm.Flow("A", "B", self.rate * now.season * now.rain * now.on, count="cases")]

        def outcomes(self):
            return {"incidence": jm.Incidence("cases", 0, year / 2, yearly=True)}

    return SeasonalDecay()


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "year"), [("day", 365), ("week", 365 / 7)])
def test_the_unit_changes_no_result(unit, year):
    years, other, times = (
        seasonal_decay("year", 1),
        seasonal_decay(unit, year),
        np.linspace(0, 2, 9),
    )
    np.testing.assert_allclose(
        jm.simulate(other, year * times)["A"], jm.simulate(years, times)["A"], 1e-6
    )
    assert jm.evaluate(other, "incidence") == pytest.approx(
        float(jm.evaluate(years, "incidence")), 1e-4
    )


def test_saved_times_and_labels():
    run = jm.simulate(School(origin="1978-01-21"))
    assert run["time"].values.tolist() == list(range(15))
    assert (run["cases"].units, run["date"].values[1]) == ("people a day", "1978-01-22")
    assert jm.plot(run).axes[-1].get_xlabel() == "days since 1978-01-21"


def test_dates_count_from_the_origin():
    weekly = seasonal_decay("week", 52)
    with pytest.raises(jm.InputError, match="origin"):
        weekly.set(when="2020-02-03")
    rain = jm.Table(["2020-01-06", "2021-01-04"], [1, 2])
    dated = weekly.set(when="2020-02-03", end="2021-01-04", origin="2020-01-06", rain=rain)
    assert (dated.when, dated.end, dated.rain.times) == (4, 52, (0, 52))
    back = jm.from_toml(jm.to_toml(dated), model=weekly)
    assert (back.origin, back.when, back.rain.times) == ("2020-01-06", 4, (0, 52))
    # The season follows the calendar: its peak is a fifth of the way through 2020.
    season = dated.schedules()["season"]._on(dated._clock)
    assert np.argmax(season(np.arange(364) / 7)) == round(0.2 * 365.25) - 5


@pytest.mark.parametrize("times", ["day,x\n0,1\n728,2", "date,x\n2020-01-06,1\n2022-01-03,2"])
def test_a_table_from_a_file_is_put_in_the_models_unit(tmp_path, times):
    Path(tmp_path, "rain.csv").write_text(times)
    weekly = seasonal_decay("week", 52).set(origin="2020-01-06")
    model = jm.from_toml('parameters.rain.file = "rain.csv"', folder=tmp_path, model=weekly)
    assert model.rain.times == (0, 104)


def test_an_unknown_unit_is_refused():
    with pytest.raises(jm.InputError, match="time_unit is 'hour'"):
        seasonal_decay("hour", 8760)
