import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmal as jm
from jaxmal.planning.campaigns import rounds_of

ROOT = Path(__file__).parents[2]
HEADER = "district,date,measure,product,coverage\n"
COLUMNS = HEADER.strip().split(",")
DISTRICTS = pd.DataFrame(
    {"district": ["Gulu"], "population": 1e5, "prevalence": 0.3, "survey_date": "2024-06-01"}
)


def read(tmp_path, text, **reading):
    (tmp_path / "plan.csv").write_text(text, "utf-8")
    return rounds_of(jm.read_campaigns(tmp_path / "plan.csv", **reading), ["Gulu", "Lira"], "")


def test_a_table_of_campaigns_as_people_write_one(tmp_path):
    clean = HEADER + 'Gulu,2025-03-15,vaccine,"rts,s",0.5\n,2025-04-20,spraying,actellic,0.85\n'
    untidy = "District;Date;Measure;Product;Coverage (%)\n gulu ;Mar 2025;Vaccine;RTS,S;50\n"
    untidy += ";20/04/2025;IRS;Actellic;85,0\n"
    pd.testing.assert_frame_equal(read(tmp_path, untidy), read(tmp_path, clean))
    assert read(tmp_path, clean)["district"].tolist() == ["Gulu", "Gulu", "Lira"]
    assert read(tmp_path, HEADER).empty


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("Gullu,2026-01-01,nets,pbo,0.8", "row 3: 'Gullu' is not among.*Gulu"),
        ("Gulu,2026-01-01,larvicide,,0.8", "row 3: the measure is 'larvicide'"),
        ("Gulu,2026-01-01,nets,actellic,0.8", "row 3: the product is 'actellic'.*pbo"),
        ("Gulu,2026-01-01,nets,pbo,80", "row 3: the coverage is 80"),
        ("Gulu,2026-01-01,nets,pbo,", "row 3: the coverage is blank"),
        ("Gulu,,nets,pbo,0.8", "row 3: the date is blank"),
        ("Gulu,2026,nets,pbo,0.8", "row 3.*needs a month"),
        ("Gulu,03/04/2026,nets,pbo,0.8", "row 3.*ambiguous"),
        (",2025-01-01,nets,pyrrole,0.5", "row 3: row 2 already has nets in Gulu"),
    ],
)
def test_a_slip_is_reported_with_its_row(tmp_path, row, message):
    with pytest.raises(jm.InputError, match=message):
        read(tmp_path, f"{HEADER}Gulu,2025-01-01,nets,pbo,0.8\n{row}\n")


@pytest.mark.parametrize(
    ("scenario", "districts", "until", "message"),
    [
        (jm.load("imperial"), DISTRICTS, 2027, "needs `programme`"),
        (jm.load("programme").set({"nets.coverage": 0.5}), DISTRICTS, 2027, "among the campaigns"),
        (jm.load("programme"), DISTRICTS, "2023-01-01", "after the last data, of 2024-06-01"),
        (jm.load("programme"), DISTRICTS.drop(columns="survey_date"), 2027, "survey_date of Gulu"),
        (jm.load("programme"), DISTRICTS.drop(columns="population"), 2027, "need a population"),
        (jm.load("programme"), DISTRICTS.assign(prevalence=30), 2027, "prevalence of 30"),
        (jm.load("programme"), DISTRICTS.assign(district="Total"), 2027, "count twice"),
    ],
)
def test_refusals(scenario, districts, until, message):
    with pytest.raises(jm.InputError, match=message):
        jm.project(scenario, districts, pd.DataFrame(columns=COLUMNS), until)


@pytest.fixture(scope="module")
def inputs():
    """Synthetic. `Fell` and `Placebo` were sprayed within their counts, which fell only in the first."""
    names = ["Fell", "Placebo", "Too many", "None found", "Unknown"]
    districts = pd.DataFrame({"district": names, "population": 1e5, "survey_date": "2023-06-15"})
    districts = districts.assign(
        prevalence=[0.3, 0.3, 0.01, 0, np.nan], tested=[200, 200, 3000, 80, 1]
    )
    months = pd.date_range("2023-01-01", "2025-01-01", freq="MS")
    means = {"Fell": np.repeat([1500, 500], [18, 6]), "Placebo": 1500, "Too many": 6000}
    random = np.random.default_rng(0)
    periods = pd.DataFrame({"start": months[:-1], "end": months[1:]})
    data = pd.concat(periods.assign(place=k, count=random.poisson(v, 24)) for k, v in means.items())
    rounds = [(name, "2024-07-01", "spraying", "actellic", 0.8) for name in names[:2]]
    rounds.append(("", "2025-07-01", "spraying", "actellic", 0.8))
    return districts, pd.DataFrame(rounds, columns=COLUMNS), data


@pytest.fixture(scope="module")
def projected(inputs):
    districts, campaigns, data = inputs
    with pytest.warns(jm.ResultWarning) as caught:
        result = jm.project(jm.load("programme"), districts, campaigns, "2026-07-01", data=data)
    return result, " ".join(str(each.message) for each in caught)


@pytest.mark.slow
def test_troubles_are_named_and_spoil_no_other_district(projected):
    result, said = projected
    assert "Unknown has no projection" in said
    assert "In Too many, the survey and the counts cannot both be right" in said
    assert result["fit.has_conflict"].values.tolist() == [False, False, True, False, False]
    is_projected = result["value"].sel(series="clinical").notnull().all(("start", "quantile"))
    assert is_projected.values.tolist() == [True] * 4 + [False]


@pytest.mark.slow
def test_a_survey_that_found_none_is_an_estimate(projected):
    band = projected[0]["value"].sel(district="None found", series="prevalence", start="2023-06-01")
    assert 0 < band.sel(quantile=0.05) < 3 / 80
    assert 0.01 < band.sel(quantile=0.95) < 0.1


@pytest.mark.slow
def test_a_past_campaign_is_judged_by_the_counts(projected):
    past = jm.to_table(projected[0], "past").set_index("district")
    assert 0 < past["fall_lower"]["Fell"] < 2 / 3 < past["fall_upper"]["Fell"]
    assert past["fall_lower"]["Placebo"] < 0 < past["fall_upper"]["Placebo"]


@pytest.mark.slow
def test_the_plan_parts_from_its_baseline_at_its_date(projected):
    own = projected[0].sel(district="Placebo", series="clinical", quantile=0.5)
    saved = own["baseline.value"] - own["value"]
    assert abs(saved / own["value"]).sel(start=slice("2025-06-01")).max() < 0.01
    averted = projected[0]["averted.median"].sel(averted="clinical cases")
    assert averted.sel(district="Placebo") == pytest.approx(saved.sum().item(), rel=0.25)
    total = projected[0].sel(averted="clinical cases")
    assert total["total.lower"] < averted.sum() < total["total.upper"]


@pytest.mark.slow
# Fell's counts drop at a stroke, which leaves its draws near the edge of their check.
@pytest.mark.filterwarnings("ignore:The draws for Fell")
def test_going_on_as_planned_averts_nothing(inputs):
    districts, campaigns, data = inputs
    plan = campaigns[campaigns["district"] != "Placebo"]
    options = {"data": data[data["place"] == "Fell"], "baseline": plan}
    result = jm.project(jm.load("programme"), districts[:1], plan, "2026-07-01", **options)
    assert not result["total.upper"].any()


@pytest.mark.slow
def test_it_is_saved_and_opened(projected, tmp_path):
    written = {file.name for file in jm.save(projected[0], tmp_path)}
    assert {"projection_1_fell.png", "projection_5_unknown.png"} <= written
    columns = pd.read_csv(tmp_path / "projection.csv").columns.tolist()
    assert columns == ["district", "series", "start", "end", "quantile", "value"]
    opened = jm.open_result(tmp_path / "projection.nc")
    pd.testing.assert_frame_equal(jm.to_table(opened, "past"), jm.to_table(projected[0], "past"))


@pytest.mark.slow
def test_it_projects_the_arms_of_two_trials(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, str(ROOT / "fitting")])
    from projection_scores import scores

    found = scores(jm.load("programme"), ROOT / "tests" / "reference" / "trials")
    assert found["error"] <= 0.07
    assert found["error in the fall in cases"] <= 0.1
    assert found["within 90%"] >= 0.8
