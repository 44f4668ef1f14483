"""Parameters do what their names say: the direction of each effect, and the share that a coverage reaches."""

import numpy as np
import pytest

import jaxmal as jm
from jaxmal.core.paths import find_declared

pytestmark = pytest.mark.slow

COARSE = {"ages": [0, 2, 10, 20], "exposure_classes": 2}
#: By preset: an outcome; values that put every intervention in play; the paths that raise the
#: outcome; and those that lower it. Dates, seasons and immunity have no agreed direction.
DIRECTIONS = {
    "assembly": (
        "cases.patch1",
        {"connectedness": 0.5},
        """biting_rate initial_prevalence population mosquito.feeding_rate mosquito.incubation_rate
        mosquito.to_human mosquito.to_mosquito infectivity.patent infectivity.subpatent imports.clinical
        imports.patent imports.subpatent treatment.failure primaquine.clearance_days clinical.immune
        scale_up.duration""",
        """mosquito.death_rate recovery.clinical recovery.patent recovery.subpatent nets.effect nets.baseline
        nets.coverage screening.coverage screening.sensitivity.clinical screening.sensitivity.patent
        screening.sensitivity.subpatent treatment.effect treatment.baseline treatment.coverage
        treatment.protection_days mda.coverage""",
    ),
    "zambia": (
        "cases",
        {"rcd.tests": 0.9, "focal_mda.coverage": 0.1, "focal_mda.start": 2021.3},
        """population initial.asymptomatic mosquito.feeding_rate mosquito.to_human mosquito.to_mosquito
        mosquito.density mosquito.incubation_rate immunity_loss infectivity.asymptomatic infectivity.treated
        rcd.reaction_days focal_mda.start""",
        """initial.immune mosquito.death_rate asymptomatic natural_recovery treatment.coverage
        treatment.seeking_rate treatment.recovery_rate rcd.workers rcd.radius rcd.sensitivity rcd.tests
        rcd.reachable rcd.follow_ups rcd.household rcd.neighbours rcd.positive.household
        rcd.positive.neighbours rcd.cluster_days focal_mda.coverage focal_mda.acceptance focal_mda.effect""",
    ),
    "district": (
        "cases.district",
        {"mda.coverage": 0.5, "mda.start": 2029.1, "vector_control.coverage": 0.3},
        "population contact_rate imports infection_days vector_control.start",
        """treatment.coverage treatment.protection_days vector_control.coverage vector_control.effect
        mda.coverage""",
    ),
    "mpumalanga": (
        "local.nkomazi",
        {
            "start": 2009,
            "end": 2015,
            "window.end": 2015,
            "movement.change": 2011.3,
            "mda.coverage": 0.3,
        }
        | {"screening.coverage": 0.5, "screening.outbound": 0.1, "screening.weeks": 30}
        | {"spraying.extra": 0.1, "spraying.withdrawn": 0.1, "initial_prevalence": 0.1},
        """beta.nkomazi beta.maputo recovery_weeks treatment.drug_days treatment.seeking_weeks
        movement.border_factor movement.trip_weeks spraying.withdrawn.nkomazi""",
        """treatment.local treatment.abroad treatment.visitors_after movement.outbound_weeks
        movement.inbound_weeks_after spraying.coverage.nkomazi spraying.effect spraying.extra.nkomazi
        mda.coverage.nkomazi mda.coverage.maputo mda.protection mda.protection_weeks screening.coverage
        screening.weeks""",
    ),
    "griffin": (
        "prevalence",
        {**COARSE, "end": 2021, "treated": 0.3, "change.density": 0.7, "change.treated": 0.4},
        "eir change.density b0 b1 d1 ID0 IB0",
        "change.treated rA",
    ),
    "imperial": (
        "cases",
        {**COARSE, "end": 2, "resistance": 0.5, "nets.pbo": 0.2, "nets.pyrrole": 0.2}
        | dict.fromkeys(("nets.coverage", "spraying.coverage", "smc.coverage"), 0.3),
        "eir population resistance nets.start spraying.start phi0",
        """nets.coverage nets.pbo nets.pyrrole spraying.coverage spray_half_life dS0 chi phi_bed phi_in
        smc.coverage smc.effect""",
    ),
    "programme": (
        "cases",
        {"ages": [0, 2, 10], "exposure_classes": 1, "end": 2, "eir": 2, "nets.product": 2}
        | {f"{measure}.coverage": 0.3 for measure in ("nets", "spraying", "smc", "mda", "vaccine")},
        "eir population resistance weather nets.date",
        """nets.coverage nets.kept_years spraying.coverage smc.coverage mda.coverage vaccine.coverage
        treatment.change field.net_use field.net_life field.net_upgrade field.spray_reach field.spray_life
        field.local field.drug_reach field.vaccine_reach""",
    ),
}


@pytest.mark.parametrize("preset", DIRECTIONS)
def test_derivatives_have_the_signs_that_the_field_expects(preset):
    outcome, values, *lists = DIRECTIONS[preset]
    model, wrong = jm.load(preset).set(values), {}
    slopes = jm.sensitivity(model, outcome, " ".join(lists).split())["derivative"].to_series()
    for sign, paths in zip((1, -1), lists, strict=True):
        for path in paths.split():
            own = slopes[[f"{name}.".startswith(f"{path}.") for name in slopes.index]]
            if not sign * own.sum() > 0:
                wrong[find_declared(model, path).path] = own.sum()
    assert not wrong


def test_incubation_enters_as_the_chance_of_surviving_it(assembly, paper):
    slower = {"mosquito.incubation_rate": 365 / 20}
    ratio = (14 / 34) / (14 / 24)
    np.testing.assert_allclose(assembly.contact_rate(), paper.contact_rate(), rtol=1e-14)
    np.testing.assert_allclose(assembly.set(slower).contact_rate(), ratio * paper.contact_rate())
    np.testing.assert_allclose(paper.set(slower).contact_rate(), paper.contact_rate() / ratio)


@pytest.mark.parametrize(("values", "days"), [({}, 23), ({"treatment.prophylaxis_days": 30}, 30)])
def test_how_long_the_uninfected_are_protected(assembly, values, days):
    still = assembly.set({**values, "immunity_loss": 0})
    dosed = jm.simulate(still, [2019.1, 2019.1 + days / 365])["SD"][:, 0]
    assert dosed[1] / dosed[0] == pytest.approx(np.exp(-1), rel=3e-3)


@pytest.mark.parametrize(
    ("preset", "values"),
    [
        ("assembly", {"treatment.coverage": 0.7, "treatment.effect": 1}),
        ("zambia", {"treatment.coverage": 0.7}),
        ("district", {"treatment.coverage": 0.7}),
        ("griffin", {**COARSE, "end": 2021, "change.treated": 0.7}),
        ("imperial", {**COARSE, "end": 1, "treated": 0.7}),
    ],
)
def test_the_share_of_cases_that_is_treated(preset, values):
    model = jm.load(preset).set(values)
    year = jm.simulate(model, [model.end - 1, model.end]).isel(time=1)
    assert year["treated"].sum() / year["clinical"].sum() == pytest.approx(0.7, rel=2e-3)


@pytest.mark.parametrize(
    ("preset", "dosed"), [("assembly", ["SD", "RD", "T"]), ("district", ["P"])]
)
def test_the_share_of_people_that_mda_reaches(preset, dosed):
    model = jm.load(preset)
    # With protection for good, nobody is dosed twice.
    values = {"mda.coverage": 0.6, "mda.start": model.start, "treatment.protection_days": 1e9}
    model = model.set({**values, "treatment.coverage": 0})
    after = jm.simulate(model, [model.start + 0.25])
    assert after[dosed].to_dataarray().sum() / after["population"].sum() == pytest.approx(
        0.6, rel=5e-3
    )


def test_the_shares_that_have_nets_and_spraying():
    model = jm.load("imperial").set(
        {**COARSE, "end": 1, "nets.coverage": 0.6, "spraying.coverage": 0.3}
    )
    people = (
        jm.simulate(model, [1])["population"].sum(["time", "age", "exposure"]).to_series() / 10_000
    )
    for product, coverage in (("net", 0.6), ("spray", 0.3)):
        assert people[people.index.str.contains(product)].sum() == pytest.approx(coverage)


@pytest.mark.parametrize(
    ("preset", "values"),
    [
        ("griffin", {**COARSE, "end": 2021}),
        ("imperial", {**COARSE, "end": 2, "resistance": 0.4}),
        ("zambia", {}),
        ("assembly", {"treatment.prophylaxis_days": 30}),
        (
            "mpumalanga-2015",
            {"start": 2012, "interventions": False, "movement.travel": np.ones((6, 6))},
        ),
    ],
)
def test_what_is_said_to_be_idle_is(preset, values):
    model = jm.load(preset).set(values)
    idle, outcome = list(model.abilities().idle((), False)), model.outcome_names("incidence")[0]
    off = [each.terms for each in model.abilities().interventions() if not np.any(each.size)]
    known = jm.to_toml(model)
    paths = [
        line.split(" = ")[0]
        for line in known[known.index("[parameters]") :].splitlines()
        if " = " in line
    ]
    idle += [p for p in paths if p.startswith(sum(off, ())) and not find_declared(model, p).whole]
    points = {
        p: model.get(p) * np.where(np.array([*idle, ""]) == p, 0.95, 1)
        for p in dict.fromkeys(idle)
        if not np.ndim(model.get(p))
    }
    with pytest.warns(jm.ResultWarning, match="cannot change cases"):
        found = jm.sweep(model, points=points, outcomes=outcome)[outcome].values
    np.testing.assert_allclose(found, found[-1], rtol=1e-6)
