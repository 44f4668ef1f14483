"""A scenario beside its baseline, and the figures of a run."""

import numpy as np
import pandas as pd
import pytest
from textbook import School
from toys import Decay

import jaxmal as jm


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_cases_averted_are_the_closed_form(tmp_path):
    places = {"patches": ("a", "b"), "boost": 0}
    baseline, slower = Decay(**places, rate=1), Decay(**places, rate=0.5).set(patches=["b", "a"])
    result = jm.compare(baseline, slower, [0.5, 1, 2])
    before, after = (1000 * (np.exp(-0.5 * rate) - np.exp(-2 * rate)) for rate in (1, 0.5))
    table = jm.to_table(result)
    assert table["patch"].tolist() == ["b", "a"]
    np.testing.assert_allclose(table["cases_averted"], before - after, rtol=1e-6)
    np.testing.assert_allclose(table["share_averted"], 1 - after / before, rtol=1e-6)
    jm.save(result, tmp_path)
    assert jm.to_table(jm.open_result(tmp_path / "comparison.nc")).equals(table)


def test_runs_of_other_lengths_are_compared_where_both_go():
    result = jm.compare(Decay(), Decay(end=3))
    assert result["time"][-1] == 2
    assert result["cases_averted"].item() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (Decay(patches=("a",)), {}, "patches are none, but the scenario's are a"),
        (Decay(), {"series": "move"}, "Did you mean 'moved'"),
        (Decay(), {"times": [1]}, "two or more times"),
        (School(), {}, "does not count cases"),
    ],
)
def test_what_cannot_be_compared(other, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.compare(Decay(), other, **options)


def test_other_populations_get_a_warning():
    with pytest.warns(jm.ResultWarning, match="1,000 people and the scenario 500"):
        jm.compare(Decay(), Decay(people=500))


@pytest.mark.slow
def test_the_command(cli, assembly):
    status, said, errors = cli("compare assembly --set-baseline mda.coverage=0")
    cases = [
        jm.simulate(assembly.set({"mda.coverage": c}))["clinical"].sum("time") for c in (0, 0.8)
    ]
    np.testing.assert_allclose(
        pd.read_csv("results/comparison.csv")["cases_averted"], cases[0] - cases[1]
    )
    assert (status, errors) == (0, "")
    assert f"averts {float((cases[0] - cases[1]).sum()):.3g} clinical cases" in said
    assert "from Oct 2018, when they first differ" in said


@pytest.mark.slow
def test_a_run_leads_with_incidence_prevalence_and_what_was_done(assembly):
    run = jm.simulate(assembly.set({"mda.start.patch2": 2020, "mda.campaigns.patch2": 2}))
    figure = jm.plot(run)
    top, bottom = figure.axes
    assert top.get_ylabel() == "clinical cases\n(per 1,000 people a year)"
    months = top.lines[0].get_ydata()[12 * 12 : 13 * 12]
    assert months.mean() == pytest.approx(
        float(jm.evaluate(jm.from_toml(run.scenario), "incidence.patch1")), rel=1e-4
    )
    np.testing.assert_allclose(bottom.lines[1].get_ydata(), 100 * run["prevalence"][:, 1])
    assert [band.get_x() for band in top.patches] == [2018, 2018.75, 2020, 2021]
    assert {"patch1", "MDA", "elimination: a yearly mean below 1"} <= set(legend(figure))
    assert len(jm.plot(run, "compartments").axes) == 15


def test_a_users_schedules_are_marked_and_many_places_are_summed_up():
    model = Decay(patches=tuple(f"place_{k}" for k in range(40)))
    figure = jm.plot(jm.simulate(model))
    assert "the other 36 places" in legend(figure)
    assert [band.get_x() for band in figure.axes[0].patches] == [1]
    assert "highest of 40 places" in legend(jm.plot(jm.sweep(model, {"rate": [1, 2]})))
