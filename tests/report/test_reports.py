"""The page, the workbook and the maps, read back by other code than that which wrote them."""

import html.parser
import json
import re

import numpy as np
import openpyxl
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from synthetic_plans import MadeUp

import jaxmal as jm
from jaxmal.dates import YEARS
from jaxmal.errors import suggest
from jaxmal.io.geojson import boundaries_of, read_features
from jaxmal.report.allocation import ALLOCATION
from jaxmal.report.maps import plot_map

NAMES = ["=1+A1", "<script>alert(1)</script>", "007", "Côte $x$ & {{ 1 }}"]


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


def square(x, size=1.0, y=0.0):
    return [[x, y], [x + size, y], [x + size, y + size], [x, y + size], [x, y]]


def write_map(path, polygons):
    features = [
        {
            "type": "Feature",
            "properties": {"region": "North", "ADM2": name},
            "geometry": {"type": "Polygon", "coordinates": rings},
        }
        for name, rings in polygons.items()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}), "utf-8-sig")
    return path


@pytest.fixture(scope="module")
def plan():
    return MadeUp(NAMES).plan(9e6, rules=[{"require": "nets"}])


@pytest.fixture(scope="module")
def folder(plan, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    names = [f" {name.upper()}" for name in NAMES[:3]] + ["Cote $x$ & {{ 1 }}"]
    shapes = write_map(folder / "map.geojson", {name: [square(x)] for x, name in enumerate(names)})
    jm.save(plan, folder, formats="nc")
    with pytest.warns(jm.ResultWarning, match="map"):
        jm.save_report(jm.open_result(folder / "plan.nc"), folder, map=shapes)
    return folder


def test_the_page_stands_alone_and_names_stay_text(folder, plan):
    page = Page(folder / "plan.html")
    assert not page.tags & {"script", "link", "iframe"}
    assert all(link.startswith(("data:image/png", "#")) for link in page.links)
    assert sum(link.startswith("data:") for link in page.links) == 4
    assert set(NAMES) <= set(page.texts)
    text = " ".join(page.texts)
    assert not re.search(r"\de\+\d|\bnan\b", text)
    order = [
        "The plan spends",
        "Figures",
        "Tables",
        "no shape for Côte",
        "synthetic",
        jm.__version__,
    ]
    assert sorted(order, key=text.index) == order
    assert "(nearest: Cote" in text
    assert f"${plan['cost'][0].item():,.0f}" in page.texts


def test_the_workbook_has_numbers_as_numbers_and_names_as_text(folder, plan):
    book = openpyxl.load_workbook(folder / "plan.xlsx")
    columns = {cells[0].value: cells[1:] for cells in book["Plan"].columns}
    assert [(cell.value, cell.data_type) for cell in columns["District"]] == [
        (n, "s") for n in NAMES
    ]
    np.testing.assert_allclose([cell.value for cell in columns["Cost (US dollars)"]], plan["cost"])
    assert columns["Cost (US dollars)"][0].number_format == '"$"#,##0'
    assert columns["Share of cases averted"][0].number_format == "0.0%"
    assert book["Every option"].max_row == 1 + 4 * 16
    assert "Warning" in [cell.value for cell in book["Summary"]["A"]]


def test_shapes_match_places_that_have_their_region_in_front(tmp_path):
    path = write_map(tmp_path / "map.geojson", {"gulu": [square(0)], "Lira": [square(1)]})
    places = ["North / Gulu", "North / Lira"]
    assert list(boundaries_of(read_features(path), places).rings) == places


def test_a_place_within_a_hole_shows_however_the_rings_turn(plan, tmp_path):
    inner = square(1, y=1)
    shapes = {NAMES[0]: [inner], NAMES[2]: [square(0, 3), inner]}
    features = read_features(write_map(tmp_path / "map.geojson", shapes))
    layer = ALLOCATION.contents(plan).layers[1]
    figure = plot_map(boundaries_of(features, list(shapes)), layer)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels, panel = np.asarray(canvas.buffer_rgba())[::-1], figure.axes[0]
    for point, patch in zip([(1.2, 1.2), (0.5, 0.5)], panel.patches, strict=True):
        x, y = panel.transData.transform(point).astype(int)
        np.testing.assert_allclose(pixels[y, x] / 255, patch.get_facecolor(), atol=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("district,x", "is not GeoJSON"),
        ('{"type": "Topology"}', "no GeoJSON FeatureCollection"),
        (
            '{"type": "Feature", "geometry": {"type": "Point", "coordinates": [1, 2]}}',
            "no polygons",
        ),
        ('{"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [[1]]}}', "feature 1"),
    ],
)
def test_a_bad_map_is_refused_before_the_work(cli, tmp_path, text, message):
    (tmp_path / "map.geojson").write_text(text)
    status, _, errors = cli("allocate --districts absent.csv --budget 1 --map map.geojson")
    assert (status, message in errors) == (2, True)


def test_no_label_of_a_plan_can_be_read_as_coverage(plan):
    assert not any("%" in label.get_text() for label in jm.plot(plan).axes[0].texts)


def test_a_time_within_a_calendar_year_is_a_date():
    times = 2025.25, 2025, 2025 + 44 / 365, 1.25
    assert list(map(YEARS.text, times)) == ["Apr 2025", "2025", "2025-02-14", "1.25"]


@pytest.mark.parametrize(
    ("name", "known", "expected"),
    [
        ("prevalence", ["district", "resistance"], "Choose from: district, resistance."),
        ("spraying.end", ["eir", "spraying.start"], "Choose from: spraying.start."),
        ("prevalance", ["resistance", "prevalence"], "Did you mean 'prevalence'?"),
        ("spraying.strat", ["nets.start", "spraying.start"], "Did you mean 'spraying.start'?"),
    ],
)
def test_a_name_is_suggested_only_for_a_likely_slip(name, known, expected):
    assert suggest(name, known) == expected
