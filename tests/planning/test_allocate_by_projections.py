"""Plans that stand on projections, against `project` and against sums by hand."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmal as jm
from jaxmal.cli.usual_scenario import scenario_for
from jaxmal.dates import iso_dates
from jaxmal.io.options_file import usual_options
from jaxmal.planning.evidence import evidence_of
from jaxmal.planning.option_rounds import NO_SEASON, Delivery, Season, delivery_of
from jaxmal.planning.options import menu_of

AUGUST = Season(2000 + 7 / 12, 0.7)
DISTRICT = pd.DataFrame({"district": ["Gulu"], "population": 1e5, "prevalence": 0.3})


@pytest.mark.parametrize(
    ("delivery", "season", "begin", "months"),
    [
        (Delivery("nets", "pbo", 0.8), AUGUST, 2026, "2026-01"),
        (Delivery("spraying", "ddt", 0.8), NO_SEASON, 2026, "2026-01 2027-01"),
        (Delivery("spraying", "ddt", 0.8), AUGUST, 2026, "2026-07 2027-07"),
        (Delivery("spraying", "ddt", 0.8), AUGUST, 2026 + 212 / 365, "2026-08 2027-07"),
        (Delivery("spraying", "ddt", 0.8, 2), AUGUST, 2026, "2026-01 2026-07 2027-01 2027-07"),
        (Delivery("smc", "sp-aq", 0.8), Season(11 / 12, 0.7), 2026,
         "2026-01 2026-02 2026-03 2026-12 2027-01 2027-02 2027-03 2027-12"),
    ],
)  # fmt: skip
def test_rounds_follow_the_season(delivery, season, begin, months):
    assert iso_dates(delivery.dates(season, begin, 2)).tolist() == [
        f"{m}-01" for m in months.split()
    ]


def test_a_peak_may_span_the_new_year():
    cases = np.array([9, 8, 1, 1, 1, 1, 1, 1, 1, 1, 7, 8.0])
    assert Season.of(np.arange(12), cases) == (10, 0.8)


def test_options_that_were_written_for_imperial_name_the_same_nets():
    deliveries = [delivery_of(m) for m in menu_of(tomllib.loads(usual_options())).measures]
    assert [d.product for d in deliveries] == ["pyrethroid", "pbo", "pyrrole", "actellic", "sp-aq"]


@pytest.mark.parametrize(
    ("column", "sets", "option", "scenario"),
    [
        ("treated", ["treated=0.3"], '"nets.pbo" = 1', "programme"),
        ("treated", ["nets.start=2"], '"nets.pbo" = 1', "imperial"),
        ("spraying.start", [], '"nets.pbo" = 1', "imperial"),
        ("treated", [], '"nets.start" = 2', "imperial"),
    ],
)
def test_a_command_that_needs_imperial_keeps_it(tmp_path, column, sets, option, scenario):
    districts, options = tmp_path / "districts.csv", tmp_path / "options.toml"
    DISTRICT.assign(**{column: 1}).to_csv(districts, index=False)
    options.write_text(usual_options().replace('"nets.pbo" = 1', option))
    reading = {"sheet": None, "encoding": None}
    assert scenario_for(districts, options, sets, None, reading) == scenario


def test_a_range_of_prevalence_is_worth_the_survey_that_has_that_interval():
    half_width = 1.96 * np.sqrt(0.3 * 0.7 / 900)
    table = DISTRICT.assign(prevalence_low=0.3 - half_width, resistance_high=0.7)
    (district,) = evidence_of(jm.load("programme"), table, None, may_be_undated=True)
    assert district.surveys["tested"].item() == pytest.approx(900, rel=1e-3)
    assert district.resistance_range == pytest.approx((0.3, 0.7))


@pytest.mark.parametrize(
    ("old", "new", "arguments", "message"),
    [
        ('"ddt"', '"paris green"', {}, "In 'DDT spraying', the product is"),
        ('"smc.coverage" = 0.8', '"smc.coverage" = 80', {}, "outside its range"),
        ('"smc.coverage" = 0.8', '"smc.start" = 2', {}, "name that scenario"),
        ('per = "doses"', 'per = "deaths"', {}, "Price it per doses"),
        ("", "", {"start": "2020-01-01"}, "has to begin after"),
        ("", "", {"most_per_daly": -1}, "most_per_daly is -1"),
    ],
)
def test_slips_are_refused_before_any_run(tmp_path, old, new, arguments, message):
    (options := tmp_path / "options.toml").write_text(usual_options(True).replace(old, new))
    table = DISTRICT.assign(survey_date="2025-06-15")
    with pytest.raises(jm.InputError, match=message):
        jm.allocate(jm.load("programme"), table, 1e6, options=options, **arguments)


@pytest.mark.slow
def test_from_the_files_of_a_projection_to_a_plan(cli):
    """Synthetic. Sahel has a short season, Twin is Flat with twice the people, and Counted has no survey."""
    Path("districts.csv").write_text(
        "district,population,prevalence,survey_date,season.g1,season.h1\n"
        "Flat,100000,0.3,2025-06-15,0,0\nTwin,200000,0.3,2025-06-15,0,0\n"
        "Sahel,100000,0.3,2025-06-15,-1.3,-1.3\nCounted,100000,,,0,0\nUnknown,100000,,,0,0\n"
    )
    counts = np.random.default_rng(0).negative_binomial(30, 30 / 1030, 12)
    months = pd.period_range("2024-07", periods=12, freq="M")
    table = pd.DataFrame({"month": months, "district": "Counted", "cases": counts})
    table.to_csv("cases.csv", index=False)
    past = "district,date,measure,product,coverage\n,2024-09-01,nets,pyrethroid,0.7\n"
    Path("past.csv").write_text(past)
    files = "--districts districts.csv --data cases.csv"
    status, said, errors = cli(
        f"allocate {files} --campaigns past.csv --budget 4e6 --report --require nets",
        *("--fix", "PBO nets + Actellic + SMC=Sahel"),
    )
    assert status == 0
    assert "Unknown is left out" in errors
    assert "Unknown is left out" in Path("results/plan.html").read_text()
    plan = pd.read_csv("results/plan.csv", index_col="district")
    assert plan["status"].tolist() == ["ok"] * 4 + ["missing"]
    assert plan["option"]["Sahel"] == "PBO nets + Actellic spraying + SMC"
    assert f"spends ${plan['cost'].sum():,.0f} of" in said

    options = pd.read_csv("results/options.csv", index_col=["district", "choice"])
    assert options["cost"].xs("SMC", level="choice").dropna().index.tolist() == ["Sahel"]
    np.testing.assert_allclose(options.loc["Twin"], 2 * options.loc["Flat"])
    infants = 1e5 / 21 * np.exp(-5 / 12 / 21)
    by_hand = {
        "PBO nets": 1e5 * (2.63 + 1.5) / 1.8,
        "bendiocarb spraying": 1e5 * 6 * 7.44,
        "R21 vaccine": 3 * infants * 3.8 * (4 + 1.52 + 1.48),
    }
    for option, cost in by_hand.items():
        assert options["cost"]["Flat", option] == pytest.approx(0.8 * cost, rel=2e-3)

    counted = plan.loc["Counted"]
    assert counted["reported_last_year"] == counts.sum()
    assert counted["modelled_reported_last_year"] == pytest.approx(counts.sum(), rel=0.1)
    assert (
        0.5 < 3 * counted["modelled_clinical_last_year"] / counted["cases_with_nothing_new"] < 1.5
    )

    Path("all.csv").write_text(past + Path("results/rounds.csv").read_text().partition("\n")[2])
    cli(f"project {files} --campaigns all.csv --until 2028-07-01 --report --out projected")
    averted = pd.read_csv("projected/projection_averted.csv", index_col=["averted", "district"])
    projected = averted.loc["clinical cases"][:4]
    np.testing.assert_allclose(plan["cases_averted"][:4], projected["median"], rtol=0.2)
    np.testing.assert_allclose(plan["cases_averted_upper"][:4], projected["upper"], rtol=0.35)
    np.testing.assert_allclose(plan["cases_averted_lower"][:3], projected["lower"][:3], rtol=0.4)
    assert "Unknown has no projection" in Path("projected/projection.html").read_text()
