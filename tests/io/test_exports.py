"""Synthetic files in the layouts of real surveillance exports. `cases.json` says what each gives."""

import csv
import io
import json
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest

import jaxmal as jm

FOLDER = Path(__file__).parent / "exports"
CASES = json.loads((FOLDER / "cases.json").read_text("utf-8"))
READERS = json.loads((FOLDER / "readers.json").read_text("utf-8"))


@pytest.mark.parametrize("case", CASES, ids=lambda case: " ".join([case["file"], *case["args"]]))
def test_an_export(cli, case):
    path, expect = FOLDER / case["file"], case["expect"]
    status, out, errors = cli("data", path, *case["args"])
    assert status == expect.get("status", 0), errors
    # The file's name must not supply a word that the message lacks.
    said = (errors.replace(str(path), "") + out).casefold()
    assert [word for word in expect.get("message", ()) if word.casefold() not in said] == []
    if "rows" in expect:
        table = csv.DictReader(io.StringIO(out))
        found = Counter((row["place"] or None, row["start"], float(row["count"])) for row in table)
        assert found == Counter(map(tuple, expect["rows"]))


@pytest.mark.filterwarnings("ignore:.*kept apart")
@pytest.mark.parametrize("case", READERS, ids=lambda case: case["file"])
def test_populations_and_districts(case):
    if case["reader"] == "cases":
        table = jm.read_cases(FOLDER / case["file"], population=True, **case["options"])
        table = table.drop_duplicates(["place", "population"]).set_index("place")
    else:
        table = jm.read_districts(FOLDER / case["file"])
    values = [(name.replace(" / ", " "), value) for name, value in table[case["column"]].items()]
    assert values == list(case["expect"].items())


def test_travel_in_long_form():
    long, square = (
        jm.read_matrix(FOLDER / f"travel-{form}.csv") for form in ("long-form", "square")
    )
    pd.testing.assert_frame_equal(long, square)
