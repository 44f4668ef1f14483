"""CHAP's file contract, met by running the folder's own commands as CHAP does."""

import datetime
import json
import re
import shlex
import subprocess

import numpy as np
import pandas as pd
import pytest

from jaxmal.io.chap import _periods

MONTHS = pd.period_range("2020-01", periods=39, freq="M").astype(str).tolist()
#: The years have 52 weeks each, though 2020 has 53 by some numberings.
SUNDAY_WEEKS = [f"{year}-S{week:02}" for year in (2019, 2020, 2021) for week in range(1, 53)][:107]


@pytest.mark.parametrize(
    ("labels", "first", "days"),
    [
        (["2021-01", "2020-12", "2021-02"], "2020-12-01", [31, 31, 28]),
        (["2020-W52", "2020-W53", "2021-W01"], "2020-12-21", [7] * 3),
        (["2020-S51", "2020-S52", "2021-S01"], "2020-12-13", [7] * 3),
        (["2022-S52", "2022-S53", "2023-S01"], "2022-12-25", [7] * 3),
        (["2021-01-04/2021-01-10", "2021-01-11/2021-01-17"], "2021-01-04", [7] * 2),
    ],
)
def test_labels_give_periods_that_follow_one_another(labels, first, days):
    starts, ends = zip(*_periods(labels).values(), strict=True)
    assert starts[0] == datetime.date.fromisoformat(first)
    assert starts[1:] == ends[:-1]
    assert [(end - start).days for start, end in zip(starts, ends, strict=True)] == days


def test_an_edited_folder_is_left_as_it_is(cli, tmp_path):
    assert cli("chap model")[0] == cli("chap model")[0] == 0
    (tmp_path / "model" / "scenario.toml").write_text("mine")
    assert cli("chap model")[0] == 2
    assert (tmp_path / "model" / "scenario.toml").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "a_year"), [(MONTHS, 12), (SUNDAY_WEEKS, 52)], ids=["months", "weeks"]
)
def test_every_row_of_the_future_gets_finite_samples(cli, tmp_path, labels, a_year):
    means = 300 * np.exp(0.7 * np.cos(2 * np.pi * (np.arange(len(labels)) / a_year - 0.8)))
    counts = np.random.default_rng(0).poisson(means).astype(float)
    is_recent = np.arange(len(labels)) > len(labels) - 7
    by_place = {"NA": counts, "007": 0 * counts, "New": np.where(is_recent, counts, np.nan)}
    table = pd.concat(
        pd.DataFrame(
            {"time_period": labels, "location": name, "disease_cases": cases, "rainfall": 1.0}
        )
        for name, cases in {**by_place, "Blank": np.nan}.items()
    )
    future = table[table.index >= len(labels) - 3]
    future = future.drop(columns="disease_cases").sample(frac=1, random_state=0)
    historic = table[table.index < len(labels) - 3].copy()
    historic.loc[len(labels) - 4, "disease_cases"] = np.nan

    assert cli("chap model --samples 200")[0] == 0
    folder = tmp_path / "model"
    historic.to_csv(folder / "historic_data")
    future.to_csv(folder / "future_data")
    text = (folder / "MLproject").read_text()
    assert set(re.findall(r"^(\w+):", text, re.MULTILINE)) == {
        "name",
        "supported_period_type",
        "entry_points",
    }
    files = {name: name for name in ("model", "historic_data", "future_data", "out_file")}
    for command in map(json.loads, re.findall(r"command: (.*)", text)):
        words = shlex.split(command.format(train_data="historic_data", **files))
        subprocess.run(words, cwd=folder, check=True, capture_output=True)

    assert (folder / "model").exists()
    written = pd.read_csv(folder / "out_file", dtype={"location": str}, keep_default_na=False)
    assert written.columns.tolist() == [
        "time_period",
        "location",
        *(f"sample_{n}" for n in range(200)),
    ]
    assert written.iloc[:, :2].to_numpy().tolist() == future.iloc[:, :2].to_numpy().tolist()
    samples = written.set_index(["location", "time_period"]).astype(float)
    assert (np.isfinite(samples) & (samples >= 0)).all(axis=None)
    np.testing.assert_allclose(
        samples.loc["NA"].loc[labels[-3:]].median(axis=1), means[-3:], rtol=0.15
    )
    assert samples.loc["007"].median(axis=None) == 0
