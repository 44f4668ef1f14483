"""A programme's rules and what money buys, against enumeration of every plan."""

import itertools
import re

import numpy as np
import pytest
from synthetic_plans import MENU, MadeUp

import jaxmal as jm
from jaxmal.report.kinds import answer

COUNTRY = MadeUp(["Gulu", "Lira", "Kole, North"])
NAMES = np.array([option.name for option in MENU.options])
PLANS = np.array(list(itertools.product(range(len(NAMES)), repeat=3)))
BY_MEASURE = COUNTRY.costs[np.arange(3), PLANS].sum(1)
COST, SPRAYING, SMC = BY_MEASURE.sum(1), BY_MEASURE[:, 3], BY_MEASURE[:, 4]
AVERTED = COUNTRY.averted[np.arange(3), PLANS, 0].sum(1)


def has(word):
    return np.char.find(NAMES[PLANS], word) >= 0


#: Each rule, and the least budget with which each plan keeps it.
RULES = [
    ({"require": "nets"}, np.where(has("nets").all(1), COST, np.inf)),
    ({"require": "Spraying", "districts": "gulu, LIRA"}, np.where(has("spr")[:, :2].all(1), COST, np.inf)),
    ({"require": "PBO + SMC", "districts": "Kole, North"},
     np.where((has("PBO") & has("SMC"))[:, 2], COST, np.inf)),
    ({"bar": "chemoprevention", "districts": ["Lira"]}, np.where(has("SMC")[:, 1], np.inf, COST)),
    ({"fix": "spraying", "districts": ["Gulu"]}, np.where(NAMES[PLANS[:, 0]] == "spraying", COST, np.inf)),
    ({"fix": "nothing new", "districts": ["Gulu"]}, np.where(PLANS[:, 0] == 0, COST, np.inf)),
    ({"cap": "SMC", "dollars": 6e5}, np.where(SMC <= 6e5, COST, np.inf)),
    ({"cap": "nets", "most_districts": 1}, np.where(has("nets").sum(1) <= 1, COST, np.inf)),
    ({"earmark": "spraying", "dollars": 5e6}, COST + np.maximum(5e6 - SPRAYING, 0)),
]  # fmt: skip


@pytest.mark.parametrize(("rule", "needed"), RULES, ids=[str(rule) for rule, _ in RULES])
def test_each_budget_gets_the_best_plan_that_keeps_the_rule(rule, needed):
    result = COUNTRY.plan(needed.min() + 1.2e6, rules=[rule], ranges=False)
    assert result["cases_averted"].sum() == pytest.approx(
        AVERTED[needed <= result.attrs["budget"]].max()
    )
    for budget, averted in jm.to_table(result, "frontier")[["budget", "cases_averted"]].to_numpy():
        assert averted == pytest.approx(AVERTED[needed <= budget].max())


def test_a_budget_that_is_too_small_is_told_the_least_that_would_do():
    chosen = [RULES[at] for at in (0, 1, 6)]
    rules = [rule for rule, _ in chosen] + [{"earmark": "SMC", "dollars": 1e5}]
    least = (np.max([needed for _, needed in chosen], 0) + np.maximum(1e5 - SMC, 0)).min()
    with pytest.raises(jm.InputError, match="least budget") as refusal:
        COUNTRY.plan(least - 1, rules=rules)
    told = float(re.findall(r"\$([\d,]+)", str(refusal.value))[-1].replace(",", ""))
    assert told == pytest.approx(least, abs=1)
    assert COUNTRY.plan(told, rules=rules)["cost"].sum() <= told - 1e5


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ([{"require": "nets"}, {"bar": "nets", "districts": ["Lira"]}], "No budget.*Lira"),
        ([{"require": "nets"}, {"cap": "nets", "most_districts": 2}], "No budget.*caps conflict"),
        ([{"require": "netts"}], "Did you mean 'nets'"),
        ([{"require": "nets", "districts": ["Gullu"]}], "Did you mean 'Gulu'"),
        ([{"bar": "PBO + pyrrole"}], "no option combines"),
        ([{"cap": "nets"}], "needs dollars or most_districts"),
        ([{"earmark": "nets", "dollars": -1}], "0 or more"),
        ([{"require": "nets", "bar": "SMC"}], "exactly one of"),
    ],
)
def test_rules_that_cannot_be_used(rules, message):
    with pytest.raises(jm.InputError, match=message):
        COUNTRY.plan(1e9, rules=rules)


def test_rules_in_the_file_of_options_join_those_that_are_given(tmp_path):
    text = 'rules = [{ bar = "SMC" }]\n' + COUNTRY.plan(0, ranges=False).attrs["options"]
    (tmp_path / "options.toml").write_text(text)
    result = COUNTRY.plan(1e9, options=tmp_path / "options.toml", rules=[{"bar": "spraying"}])
    assert all(name.endswith("nets") for name in result["option"].values)


@pytest.mark.parametrize("most", [5, 30, 120, 1000])
def test_money_is_left_where_a_daly_would_cost_more_than_the_most(most):
    result = COUNTRY.plan(1e9, objective="dalys", most_per_daly=most)
    best = (most * 0.1 * AVERTED - COST).argmax()
    assert result["option"].values.tolist() == NAMES[PLANS[best]].tolist()
    assert not (result["extra_cost_per_daly"] > most).any()
    assert "left unspent" in answer(result) or "buys nothing" in answer(result)


@pytest.mark.parametrize("most", [30, 120, 1000])
@pytest.mark.parametrize("districts", [0, 1, 2, 3])
def test_a_cap_does_not_hide_other_options_that_are_worth_their_price(most, districts):
    rules = [{"cap": "nets", "most_districts": districts}]
    result = COUNTRY.plan(1e9, objective="dalys", most_per_daly=most, rules=rules, ranges=False)
    benefits = np.where(has("nets").sum(1) <= districts, most * 0.1 * AVERTED - COST, -np.inf)
    assert result["option"].values.tolist() == NAMES[PLANS[benefits.argmax()]].tolist()


def test_a_district_with_no_draws_leaves_the_firmness_of_the_others_alone():
    country = MadeUp(["North", "South"])
    country.factors[:] = 1
    country.factors[:, 0] = np.nan
    with pytest.warns(jm.ResultWarning, match="draws of North"):
        result = country.plan(2e6, rules=[{"require": "nets"}])
    np.testing.assert_array_equal(result["firmness"], [np.nan, 1])


def test_what_the_money_buys():
    result = COUNTRY.plan(9e6)
    plan = jm.to_table(result).set_index("district")
    options = jm.to_table(result, "options").set_index(["district", "choice"])
    for name, row in plan.iterrows():
        step = options.loc[name, row["option"]] - options.loc[name, row["next_cheaper"]]
        assert row["extra_cost_per_case"] == pytest.approx(step["cost"] / step["cases_averted"])
        assert row["extra_cost_per_daly"] == pytest.approx(10 * row["extra_cost_per_case"])
    np.testing.assert_allclose(
        plan["share_of_cases_averted"], plan["cases_averted"] / COUNTRY.cases
    )
    for end, deviate in (("lower", -1.645), ("upper", 1.645)):
        expected = plan["cases_averted"] * np.exp(0.3 * deviate)
        np.testing.assert_allclose(plan[f"cases_averted_{end}"], expected, rtol=0.1)
    slope = AVERTED.max() / COST[AVERTED.argmax()]
    assert result.attrs["bend_costs"][1] == pytest.approx(COST[(AVERTED - slope * COST).argmax()])
    share = plan["cases_averted"].sum() / COUNTRY.cases.sum()
    assert f"which is {share:.0%} of" in answer(result)
    assert "that this plan spends beyond that" in answer(result)


def test_a_choice_is_firm_unless_another_district_competes_for_its_money():
    twins = MadeUp(["North", "South"], provinces=1)
    twins.costs[1], twins.averted[1] = twins.costs[0], twins.averted[0]
    rules = [{"bar": "nets"}, {"bar": "spraying"}]
    for_one = twins.costs[0, :, 4].max()
    np.testing.assert_allclose(twins.plan(for_one, rules=rules)["firmness"], 0.5, atol=0.2)
    np.testing.assert_array_equal(twins.plan(2 * for_one, rules=rules)["firmness"], 1)


def test_districts_that_share_a_survey_are_solved_within_the_gap_that_is_reported():
    country = MadeUp([f"District {number}" for number in range(120)], provinces=4)
    country.tolerance = 1e-3
    budget = 2.0 * country.people.sum()
    result = country.plan(budget, ranges=False)
    costs, gains = country.costs.sum(-1), country.averted[..., 0]
    # No plan gains more than this at any price of a dollar, by Lagrange's duality.
    bound = min((gains - p * costs).max(1).sum() + p * budget for p in np.geomspace(0.01, 10, 4000))
    assert result.attrs["gap"] <= 1e-3
    assert bound * (1 - 2e-3) <= result["cases_averted"].sum() <= bound
