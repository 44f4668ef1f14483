"""Further synthetic files of the kinds in `exports/`. In their text, ~ parts the lines."""

import openpyxl
import pandas as pd
import pytest
import xlwt

import jaxmal as jm
from jaxmal.names import matched_places
from jaxmal.planning.campaigns import rounds_of


@pytest.fixture
def write(tmp_path):
    def written(text):
        (tmp_path / "table.csv").write_text(text.replace("~", "\n") + "\n", "utf-8")
        return tmp_path / "table.csv"

    return written


def rows(table, *columns):
    table = table.assign(**{end: table[end].astype(str) for end in ("start", "end")})
    return table[list(columns)].to_numpy().tolist()


@pytest.mark.parametrize(
    ("labels", "lines", "people"),
    [
        ("age", "01,<5,200~01,5+,800", 1000),
        ("sex", "01,F,1000~01,M,1000", 1000),
        ("sector", "01,A,200~02,A,200~01,B,800~02,B,800", 1000),
        ("sector", "01,A,200~02,A,400", 300),
        ("sector", "01,A,500~01,B,500~01,C,200", 1200),
        ("sector,sex", "01,A,F,200~01,A,M,200~01,B,F,800~01,B,M,800", 1000),
        ("sector,sex", "01,A,F,110~01,A,M,90~01,B,F,400~01,B,M,400", 1000),
        ("sex", "01,F,1000~01,M,", 1000),
        ("sector", "01,A,200~01,B,800~01,C,", None),
    ],
)
def test_populations_are_added_over_parts_but_not_over_time(write, labels, lines, people):
    text = "~".join(f"Gulu,15,2021-01-{line}" for line in lines.split("~"))
    path = write(f"district,cases,date,{labels},population~{text}")
    table = jm.read_cases(path, place="district", repeats="sum", period="month", population=True)
    assert table["count"].item() == 15 * len(lines.split("~"))
    assert (
        pd.isna(table["population"].item())
        if people is None
        else table["population"].item() == people
    )


@pytest.mark.parametrize(
    ("labels", "periods"),
    [
        ("2021BiW1 2021BiW2", ["2021-01-04", "2021-01-18", "2021-02-01"]),
        ("2020BiW27 2021BiW1", ["2020-12-28", "2021-01-04", "2021-01-18"]),
        ("2021FriW1 2021FriW2", ["2021-01-01", "2021-01-08", "2021-01-15"]),
        ("202106B 202201B", ["2021-11-01", "2022-01-01", "2022-03-01"]),
        ("2018AprilS1 2018AprilS2", ["2018-04-01", "2018-10-01", "2019-04-01"]),
        ("2018Oct 2019Oct", ["2018-10-01", "2019-10-01", "2020-10-01"]),
        ("2018June 2018July", ["2018-06-01", "2018-07-01", "2018-08-01"]),
    ],
)
@pytest.mark.parametrize("layout", ["pe,value~{},50~{},60", "district,{},{}~Gulu,50,60"])
def test_dhis2s_periods(write, labels, periods, layout):
    table = jm.read_cases(write(layout.format(*labels.split())))
    assert rows(table, "start", "end") == [periods[:2], periods[1:]]


@pytest.mark.parametrize(
    "text",
    [
        "year,cases~Gulu,~2019,10~2020,20~Lira,~2019,30~2020,40",
        "district,year,cases~Gulu,,~,2019,10~,2020,20~Lira,,~,2019,30~,2020,40",
        "district,year,cases~Gulu,2020,20~,2019,10~Lira,2020,40~,2019,30",
        "region,district,2019,2020~North,Gulu,10,20~,Lira,30,40",
        "name,area,year,cases~Gulu,3.5,2019,10~Gulu,3.5,2020,20~Lira,12.25,2019,30~Lira,12.25,2020,40",
        "country,name,org_level,year,n~X,Gulu,District,2019,10~X,Gulu,District,2020,20~"
        "X,Lira,District,2019,30~X,Lira,District,2020,40",
        "district,year,cases,6-11 months~Gulu,2019,10,1~Gulu,2020,20,2~Lira,2019,30,3~Lira,2020,40,4",
        "district|year|cases|rain~Gulu|2019|10|1,5~Gulu|2020|20|\0~Lira|2019|30|2,5~Lira|2020|40|\0",
    ],
)
def test_untidy_files_give_the_clean_ones_rows(write, text):
    expected = [["Gulu", "2019-01-01", 10], ["Gulu", "2020-01-01", 20]]
    expected += [["Lira", "2019-01-01", 30], ["Lira", "2020-01-01", 40]]
    assert rows(jm.read_cases(write(text)), "place", "start", "count") == expected


def test_a_blank_place_is_not_filled_where_the_times_begin_again(write):
    with pytest.raises(jm.InputError, match="place is blank"):
        jm.read_cases(write("district,year,cases~Gulu,2019,1~,2020,2~,2019,3~,2020,4"))


@pytest.mark.parametrize("options", [{}, {"place": "district", "repeats": "sum"}])
def test_one_name_in_two_regions_is_two_places(write, options):
    path = write(
        "region,district,year,cases~N,Kole,2019,10~S,kole ,2019,20~S,Lira,2019,30~S,Oyam,2019,9"
    )
    with pytest.warns(jm.ResultWarning, match="kept apart"):
        table = jm.read_cases(path, **options)
    assert rows(table, "place", "count") == [
        ["Lira", 30],
        ["N / Kole", 10],
        ["Oyam", 9],
        ["S / kole", 20],
    ]


def test_names_match_across_files_by_one_rule(write):
    districts = ["North / Kole", "South / Kole", "Lira"]
    names = ["lira ", "NORTH / kole", "Kole", "Gulu"]
    assert matched_places(names, districts) == {"lira ": "Lira", "NORTH / kole": "North / Kole"}
    assert (
        matched_places(["Kole"], districts)
        == matched_places(["A / Lira", "B / Lira"], districts)
        == {}
    )
    header = "State,LGA,date,measure,coverage"
    table = jm.read_campaigns(
        write(f"{header}~South,Kole,2026-01-01,smc,0.5~South,Lira,2026-01-01,smc,0.5")
    )
    assert rounds_of(table, districts, "")["district"].tolist() == ["South / Kole", "Lira"]
    with pytest.raises(jm.InputError, match=r"row 2.*Kole.*Nor are South / Lira"):
        rounds_of(table, ["Gulu"], "")
    with pytest.raises(jm.InputError, match="'gulu' has two rows"):
        jm.read_districts(write("district,population~Gulu,100~gulu ,200"))


@pytest.mark.parametrize(
    ("column", "codes"), [("result", "1 2"), ("malaria", "yes no"), ("RDT", "P N")]
)
def test_a_list_of_tests_is_not_silently_a_list_of_cases(write, column, codes):
    positive, negative = codes.split()
    path = write(f"date,{column}~2021-03-02,{negative}~2021-03-02,{positive}~2021-03-03,{negative}")
    with pytest.warns(jm.ResultWarning, match=f"--where {column}={positive}"):
        jm.read_cases(path, rows=True)
    assert jm.read_cases(path, rows=True, where={column: positive})["count"].sum() == 1


def test_dates_of_birth_are_known_by_their_values(write):
    path = write("d1,d2~1970-01-10,2021-03-02~1985-06-01,2021-03-09~2011-02-03,2021-04-02")
    assert jm.read_cases(path, rows=True, period="month")["count"].tolist() == [2, 1]


@pytest.mark.parametrize("options", [{}, {"repeats": "sum"}])
def test_zeros_that_were_not_stored(write, options):
    path = write(
        "month,district,cases,population~2021-01,A,1,500~2021-02,A,,500~2021-04,A,3,500~"
        "2021-02,B,2,900~2021-04,B,1,900"
    )
    with pytest.warns(jm.ResultWarning, match="not one zero.*--missing zero"):
        assert len(jm.read_cases(path, **options)) == 4
    assert len(jm.read_cases(path, missing="missing", **options)) == 4
    table = jm.read_cases(path, missing="zero", population=True, **options)
    assert table["count"].tolist() == [1, 0, 0, 3, 0, 2, 0, 1]
    assert table["population"].tolist() == [500] * 4 + [900] * 4


def test_a_percentage_is_read_as_it_shows_in_either_kind_of_workbook(tmp_path):
    cells = [("Shown", 0.42, "0%"), ("Plain", 42, "0"), ("Labelled", 42, '0"%"')]
    header = ["district", "population", "prevalence (%)"]
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    sheet = old.add_sheet("districts")
    new.active.append(header)
    for column, name in enumerate(header):
        sheet.write(0, column, name)
    for row, (name, value, shown) in enumerate(cells, 1):
        new.active.append([name, 1000, value])
        new.active.cell(row + 1, 3).number_format = shown
        for column, cell in enumerate([name, 1000]):
            sheet.write(row, column, cell)
        sheet.write(row, 2, value, xlwt.easyxf(num_format_str=shown))
    for book, name in ((new, "new.xlsx"), (old, "old.xls")):
        book.save(tmp_path / name)
        assert jm.read_districts(tmp_path / name)["prevalence"].tolist() == [0.42] * 3


@pytest.mark.parametrize(
    ("text", "flags", "printed"),
    [
        (
            "LGA;State;Pop 2024;Prevalence (%);Survey date~"
            "Kole;North;312.500;42,5;Jun 2025~Lira;North;900;NA;",
            "--as districts",
            "district,population,prevalence,survey_date~Kole,312500,0.425,2025-06-15~Lira,900,,",
        ),
        (
            "District;Date;Measure;Product;Coverage~;20/04/2025;IRS;Actellic;85%",
            "",
            "district,date,measure,product,coverage~,2025-04-20,spraying,actellic,0.85",
        ),
        (
            "year;cases;population~2021;40;18.400",
            "--populations",
            "start,end,place,count,population~2021-01-01,2022-01-01,,40,18400",
        ),
    ],
)
def test_each_kind_of_table_is_shown_as_it_was_understood(cli, write, text, flags, printed):
    assert cli(f"data {write(text)} {flags}")[:2] == (0, printed.replace("~", "\n") + "\n")
