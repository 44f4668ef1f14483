import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import jaxmal as jm
from jaxmal.errors import InputError, ResultWarning
from jaxmal.io.cases.reader import read_cases
from jaxmal.io.series import read_series

SAMPLES = Path(__file__).parents[3] / "shared" / "samples"
needs_samples = pytest.mark.skipif(not SAMPLES.is_dir(), reason="the sample files are absent")
EXPECTED = [
    ("2020-01-01", "2020-02-01", "Gaza", 1234),
    ("2020-02-01", "2020-03-01", "Gaza", 0),
    ("2020-02-01", "2020-03-01", "Zambézia", 56),
]


@pytest.fixture
def write(tmp_path):
    """Save a table whose rows are separated by |."""

    def write(text, encoding="utf-8"):
        path = tmp_path / "cases.csv"
        path.write_bytes(text.replace("|", "\n").encode(encoding))
        return path

    return write


def rows(frame):
    days = (frame[name].dt.strftime("%Y-%m-%d") for name in ("start", "end"))
    return list(zip(*days, frame["place"], frame["count"], strict=True))


def column(times, name="period"):
    return f"{name};cases|" + "|".join(f"{time};5" for time in times.split("|"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "date,place,cases|2020-02-01,Zambézia,56|2020-01-01,Gaza,1234|2020-02-01,GAZA,0",
        'Report||DATE,Gaza,Zambézia|2020-01-31,"1,234",NA||2020-02-29,0,56|Source: DHIS2',
        "Ano;Mês;Província;Casos|2020;Janeiro;Gaza;1.234|2020;FEV;Gaza;0|2020;2;Zambézia;56",
        "district\tjanv. 2020\tfévrier 2020|Gaza\t1 234\t0,0|Zambézia\t-\t56",
        "province,year,Jan,Feb|Gaza,2020,1234,0|Zambézia,2020,,56",
        "place,month,2020,2021|Gaza,1,1234,|Gaza,2,0,|Zambézia,2,56,",
        "periodid,periodname,Cases Gaza,Cases Zambézia|202001,Jan-20,1234,|202002,Feb-20,0,56",
        ",time,Gaza,Zambézia,Remarks|0,2020.0,1234,,checked|1,2020.083,0,56",
        "start,end,Gaza,Zambézia|01/01/2020,31/01/2020,1234,|01/02/2020,29/02/2020,0,56",
        "when,who,n,population|2020-01,Gaza,1234,9|2020-02,Gaza,0,9|2020-02,Zambézia,56,9",
    ],
)
def test_layouts_agree(write, text, encoding):
    assert rows(read_cases(write(text, encoding))) == EXPECTED


def test_workbooks(tmp_path):
    day = datetime.date
    table = [["Date", "Gaza", "Zambézia"], [day(2020, 1, 1), 1234], [day(2020, 2, 1), 0, 56]]
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    page = old.add_sheet("cases")
    for r, row in enumerate(table):
        new.active.append(row)
        for c, value in enumerate(row):
            page.write(r, c, value, xlwt.easyxf(num_format_str="0" if c else "dd/mm/yy"))
    for book, name in ((new, "cases.xlsx"), (old, "cases.xls")):
        book.save(str(tmp_path / name))
        assert rows(read_cases(tmp_path / name)) == EXPECTED


@pytest.mark.parametrize(
    ("times", "options", "start", "end"),
    [
        ("2020-W53|2021W1", {}, "2020-12-28", "2021-01-04"),
        ("2015W3", {}, "2015-01-12", "2015-01-19"),
        ("2015Q4", {}, "2015-10-01", "2016-01-01"),
        ("2015|2018", {}, "2015-01-01", "2016-01-01"),
        ("20150103|20150104", {}, "2015-01-03", "2015-01-04"),
        ("março de 2020", {}, "2020-03-01", "2020-04-01"),
        ("2020-01-01|2020-04-01|2020-05-01", {}, "2020-01-01", "2020-02-01"),
        ("2020-01-15|2020-02-15", {}, "2020-01-01", "2020-02-01"),
        ("2020-03-31|2020-06-30", {}, "2020-01-01", "2020-04-01"),
        ("2019-12-31|2020-12-31", {}, "2019-01-01", "2020-01-01"),
        ("2020-01-06|2020-01-27|2020-02-03", {}, "2020-01-06", "2020-01-13"),
        ("1/6/2020|1/13/2020", {}, "2020-01-06", "2020-01-13"),
        ("6 Jan 2020|January 13, 2020", {}, "2020-01-06", "2020-01-13"),
        ("2019,25|2019,5", {}, "2019-04-01", "2019-07-01"),
        ("03/04/2020", {"dates": "day-first", "period": "day"}, "2020-04-03", "2020-04-04"),
        ("03/04/2020", {"dates": "month-first", "period": "month"}, "2020-03-01", "2020-04-01"),
        ("2019-07-01|2020-07-01", {"period": "year"}, "2019-07-01", "2020-07-01"),
        ("2020-01-01|2020-04-01", {"period": "month"}, "2020-01-01", "2020-02-01"),
    ],
)
def test_first_period(write, times, options, start, end):
    assert rows(read_cases(write(column(times)), **options))[0] == (start, end, "", 5)


@pytest.mark.parametrize(
    "text",
    [
        "year,week,cases|2020,53,5",
        "year,month,week,cases|2020,12,W53,5",
        "week,cases|202053,5",
        "week ending,cases|2021-01-03,5|2021-01-10,6",
    ],
)
def test_weeks(write, text):
    assert rows(read_cases(write(text)))[0] == ("2020-12-28", "2021-01-04", "", 5)


def test_decimal_years(write):
    frame = read_cases(write(column("2019.083|2019.167|2019.917")))
    np.testing.assert_allclose(frame["start_year"], 2019 + np.array([1, 2, 11]) / 12, rtol=1e-15)
    assert frame["end_year"].iloc[-1] == 2020
    years = [round(2019 + week / 52, 3) for week in range(110)]
    frame = read_cases(write(column("|".join(map(str, years)))))
    assert frame["start_year"].tolist() == years
    assert frame["end_year"].tolist()[:-1] == years[1:]
    frame = read_cases(write(column("2020-02")))
    assert [*frame["start_year"], *frame["end_year"]] == [2020 + 31 / 366, 2020 + 60 / 366]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (column("03/04/2020|03/05/2020"), "row 2.*ambiguous.*--dates day-first"),
        (column("13/04/2020|04/14/2020"), "row 3.*month first"),
        (column("2020-01-01"), "only time.*--period"),
        (column("2020-01-01|2020-03-01|2020-05-01"), "row 3.*--period"),
        (column("2020-01-01|2020-02-01|2020-02-02|2020-03-01"), "row 4.*--period"),
        (column("2021W53"), "row 2.*has 52"),
        (column("2020-01|2020-13"), "row 3.*'2020-13' is not a date"),
        (column("2019.01|2019.02"), "year and a month"),
        (column("Jan-01|Jan-02|Jan-03"), "a day or a year"),
        (column("2019-12-31T22:00:00Z"), "local date"),
        (column("43831"), "Format the column as dates"),
        (column("Jan|Feb"), "without a year"),
        (column("2020-01|"), "row 3.*blank"),
        (column("2020-01|2020-01"), "row 3.*repeats.*row 2.*--repeats sum"),
        (column("2020Q1|2020-02"), "row 3.*overlaps.*row 2"),
        ("month,cases,deaths|2020-01,5,1|2020-02,-6,1", "row 3.*negative.*--negative skip"),
        ("year,month,n|2019,Xyz,1|2020,May,2", "row 2.*'2019 Xyz' is not"),
        ("year,date,n|2019,soon,1|2020,2020-05,2", "row 2.*'soon' is not"),
        ("year,2020-01,2020-02|2020,1,2", "across and down"),
        ("month,A,B|2020-01,12 cases,2", "row 2.*not a number"),
        ("month,cases|2020-01,1.5", "row 2.*whole.*--fractions keep"),
        ("month,cases|2020-01,850|2020-02,1.000", "row 3.*ambiguous.*--decimal"),
        ("month;cases|2020-01;1.234", "row 2.*ambiguous.*--decimal"),
        ("month,cases|2020-01,<5", "row 2.*not a number"),
        ("month,cases|2020-01,", "no counts"),
        ("month,confirmed,suspected|2020-01,1,2", "'confirmed', 'suspected'.*--count.*--wide"),
        ("month,cases_u5,cases_over5|2020-01,1,2", "--count"),
        ("month,place,cases|2020-01,A,1|2020-02,,2", "row 3.*place is blank"),
        ("month,ward,village,n|2020-01,A,a,1|2020-01,B,b,2", "--place"),
        ("year,month,date,n|2020,1,2020-02-01,1|2020,2,2020-03-01,1", "row 2.*disagrees.*--time"),
        ("place,2020-01,2020-2x,2020-03|A,1,2,3", "row 1, column C"),
        ("2020-01-01,2001|2020-02-01,7", "row of names"),
        ("start,end,count|2020-02-01,2020-01-01,1", "row 2.*not after the start"),
        ("month,positive,tested|2020-01,5,4", "row 2.*at least"),
    ],
)
def test_refusals(write, text, message):
    with pytest.raises(InputError, match=f"cases.csv.*{message}"):
        read_cases(write(text))


@pytest.mark.parametrize(
    ("text", "options", "counts"),
    [
        ("month,n|2020-01,1|2020-01,2", {"repeats": "sum"}, [3]),
        ("date,n|2020-01-01,1|2020-01-09,2", {"repeats": "sum", "period": "month"}, [3]),
        ("month,n|2020-01,-99|2020-02,2", {"negative": "skip"}, [2]),
        ("month,n|2020-01,2.5", {"fractions": "keep"}, [2.5]),
        ("month,n|2020-01,2.5", {"fractions": "round"}, [3]),
        ("month;n|2020-01;1.234", {"decimal": ","}, [1234]),
        ("month,confirmed,suspected|2020-01,1,2", {"count": "SUSPECTED"}, [2]),
        ("month,2001,2002|2020-01,1,2", {"wide": True}, [1, 2]),
        ("y,m,n|2020,May,4", {"time": "y,m"}, [4]),
    ],
)
def test_options_settle(write, text, options, counts):
    assert read_cases(write(text), **options)["count"].tolist() == counts


@pytest.mark.parametrize(
    ("text", "message", "counts"),
    [
        ("month,A,Total|2020-01,1,2", "totals.*'Total'", [1, 2]),
        ("month,A,B,C|2020-01,10,7,17|2020-02,20,,20", "totals.*: 'C'", [10, 20, 7, 17, 20]),
        ("month,n|2020-01,1|Total,1", "row 3.*left out", [1]),
        ("place,2019,2020,Total|A,1,2,3", "'Total' are not periods", [1, 2]),
        ("month,A,a|2020-01,1,2", r"column C as 'a \(2\)'", [1, 2]),
        ("month,n|2020-01,1|2020-01,", "row 2.*too low", [1]),
    ],
)
def test_warnings(write, text, message, counts):
    with pytest.warns(ResultWarning, match=message):
        assert read_cases(write(text), repeats="sum")["count"].tolist() == counts


def test_a_place_that_reports_less_often(write):
    quarters = "|".join(f"2020-{month:02}-01,B,50" for month in (1, 4, 7, 10))
    with pytest.warns(ResultWarning, match="read as one month"):
        read_cases(write(f"date,place,n|2020-01-01,A,10|2020-02-01,A,20|{quarters}"))


def test_surveys(write):
    assert read_cases(write("month,positive,tested|2020-01,2,9"))["tested"].tolist() == [9]
    path = write("month,cases,tested|2020-01,2,9")
    assert "tested" not in read_cases(path)
    assert read_cases(path, tested="tested")["tested"].tolist() == [9]


@pytest.mark.parametrize(
    "text",
    [
        column("2020-01-01|2020-01-02|2020-01-04|2020-01-05"),
        column("2020W1|2020W5"),
        "month,positive,tested|2020-01,2,9",
        'month,place,n|2020-01,=A,1|2020-01,NA,2|2020-01,"É, sul",4',
        "month,place,n|2020-01,001,1|2020-02,002,2",
    ],
)
def test_output_reads_back(write, cli, text):
    frame = read_cases(path := write(text))
    status, out, _ = cli("data", path)
    assert status == 0
    pd.testing.assert_frame_equal(read_cases(write(out)), frame)


def test_a_saved_frame_reads_back(write):
    frame = read_cases(write(column("2019.083|2019.167")))
    pd.testing.assert_frame_equal(read_cases(write(frame.to_csv())), frame, rtol=1e-15)


def test_command(write, cli):
    path = write("month,place,a,b|2020-01,Zambézia,1234,1|2020-01,=x,7,1")
    lines = [
        "start,end,place,count",
        "2020-01-01,2020-02-01,'=x,7",
        "2020-01-01,2020-02-01,Zambézia,1234",
    ]
    used = f"Read {path}: 'month' as the time, 'place' as places, 'a' as counts.\n"
    used += "These are 2 rows for 2 places, whose counts add up to 1,241.\n"
    assert cli("data --count a", path) == (0, "\n".join(lines) + "\n", used)
    status, out, error = cli("data", path)
    assert (status, out) == (2, "") and "--count" in error


@needs_samples
def test_mozambique():
    frame = read_cases(SAMPLES / "mozambique_provinces_monthly.xls")
    assert ("2020-01-01", "2020-02-01", "MAPUTO PROVINCIA", 7638) in rows(frame)
    path = SAMPLES / "mozambique_provinces_with_rain.csv"
    rain = read_cases(path, count="malaria_cases")
    assert len(frame) == 180
    assert rain.drop(columns="place").equals(frame.drop(columns="place"))
    assert read_cases(path).equals(rain)
    assert read_series(path, columns="precip_mm")["Gaza"].iloc[0] == 132.7682190494397


@needs_samples
def test_malawi():
    path = SAMPLES / "malawi_dhis2_rdt.csv"
    with pytest.warns(ResultWarning) as caught:
        frame = read_cases(path)
    repeated, totals = (str(warning.message) for warning in caught)
    assert repeated.count("(2)") == 3
    assert totals.count("Zone'") == 5 and totals.count("'") == 10
    raw = pd.read_csv(path).iloc[:, 4:]
    assert (len(frame), frame["count"].sum()) == (raw.count().sum(), raw.sum().sum())
    assert frame["place"].nunique() == raw.notna().any().sum()
    assert ("2015-01-01", "2015-02-01", "Balaka District Hospital", 1235) in rows(frame)


@pytest.mark.parametrize(
    ("text", "left", "right", "yearly"),
    [
        ("year,A,B|2020,0.5,2|2019,80%,1", [2019, 2020], [2019, 2020], False),
        ("time,A,B|0,0.8,1|0.5,0.5,2", [0, 0.5], [0, 0.5], False),
        ("date,A,B|2020-01-01,0.8,1|2020-07-02,0.5,2", [2020, 2020.5], [2020, 2020.5], False),
        ("Mês;A;B|Janeiro;0,8;1|dez;0,5;2", [0, 11 / 12], [1 / 12, 1], True),
        ("month,A,B,Remarks|1,0.8,1,checked|2,0.5,2", [0, 1 / 12], [1 / 12, 2 / 12], True),
        (
            "year,month,A,B|2019,1,0.8,1|2019,12,0.5,2",
            [2019, 2019 + 334 / 365],
            [2019 + 31 / 365, 2020],
            False,
        ),
        ("year,patch,x|2019,A,0.8|2020,B,2|2019,B,1|2020,A,0.5", [2019, 2020], [2019, 2020], False),
    ],
)
def test_series(write, text, left, right, yearly):
    frame = read_series(write(text))
    assert frame.to_dict("list") == {"A": [0.8, 0.5], "B": [1, 2]}
    assert (frame.index.left.tolist(), frame.index.right.tolist()) == (left, right)
    assert frame.attrs == {"yearly": yearly, "instants": left == right}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,A|2019,|2020,1", "row 2.*blank"),
        ("year,A|2019,1|2019,2", "row 3.*repeats"),
        ("month,A|12,1|13,2", "row 3.*'13'"),
        ("period,A|1,1|2,2", "row 2.*not a date"),
        ("year,patch,x|2019,A,1|2019,B,1|2020,A,1", "'B' has no row for '2020'"),
    ],
)
def test_series_refusals(write, text, message):
    with pytest.raises(InputError, match=message):
        read_series(write(text))


@pytest.mark.parametrize("step", [1 / 12, 1 / 52, 1], ids=["months", "weeks", "years"])
@pytest.mark.slow
def test_a_trajectorys_counts_end_at_their_time(assembly, tmp_path, step):
    times = 2007 + step * np.arange(13)
    run = jm.simulate(assembly, times)
    (file,) = jm.save(run, tmp_path, formats="csv")
    with pytest.warns(ResultWarning, match="taken to end at its time"):
        cases = read_cases(file, time="time", count="treated", fractions="keep")
    second = cases[cases["place"] == "patch2"]
    np.testing.assert_allclose(second[["start_year", "end_year"]].T, [times[:-1], times[1:]])
    np.testing.assert_allclose(second["count"], run["treated"][1:, 1])


def test_a_population_column_alone_makes_no_trajectory(tmp_path):
    file = tmp_path / "cases.csv"
    file.write_text("time,patch,rain,population,cases\n2020,a,3,90,5\n2021,a,4,90,6\n")
    assert read_cases(file)["start_year"].tolist() == [2020, 2021]


@pytest.mark.parametrize("header", ["TIME,Patch,S,B,Population", "time,patch,A,B,population"])
def test_a_trajectory_is_known_by_its_compartments(tmp_path, header):
    file = tmp_path / "trajectory.csv"
    file.write_text(f"{header},cases\n2020,a,3,4,7,0\n2021,a,2,5,7,6\n")
    with pytest.warns(ResultWarning, match="taken to end at its time"):
        cases = read_cases(file, count="cases")
    assert cases[["start_year", "end_year", "count"]].values.tolist() == [[2020, 2021, 6]]


def test_a_population_with_points_between_thousands_is_read_or_reported(tmp_path):
    path = tmp_path / "cases.csv"
    path.write_text("month;cases;population;rain\n2021-01;4;120.500;1,5\n2021-02;5;120.500;2\n")
    read = jm.read_cases(path, population=True, covariates="rain")
    assert read["population"].tolist() == [120_500] * 2
    assert jm.read_cases(path, population=True)["population"].tolist() == [120_500] * 2
    path.write_text("month;cases;population\n2021-01;4;120.500\n2021-02;5;many\n")
    with pytest.warns(jm.ResultWarning, match="populations are left out.*'many'"):
        assert jm.read_cases(path, population=True)["population"].isna().all()
