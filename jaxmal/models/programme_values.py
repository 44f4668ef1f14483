"""The settings and parameters of `programme`."""

# A plain number in a class body is a new default, which becomes an array.
# mypy: disable-error-code="assignment"

from jaxmal.core.declarations import parameter, setting
from jaxmal.core.table import Table
from jaxmal.models.imperial_family import SEVERE, ImperialFamily, coefficient
from jaxmal.models.kinds import ASSUMED, Scalar, date, number, share
from jaxmal.models.products import PRODUCTS, ByRound

FIELD = "fitting/field_factors.py, from trials and programmes in Uganda and Tanzania"
UNTESTED = "assumed, and never tested against the field"


def _rounds(measure: str) -> int:
    return setting(1, "How many rounds are listed", path=f"{measure}.rounds", range="[1, 1000]")


def _dates(measure: str) -> ByRound:
    return date(1.0, "When each round is", ASSUMED, path=f"{measure}.date", by=f"{measure}.rounds")


def _coverages(measure: str, doc: str) -> ByRound:
    return share(0, doc, ASSUMED, path=f"{measure}.coverage", by=f"{measure}.rounds")


def _products(measure: str) -> ByRound:
    names = PRODUCTS[measure]
    doc = ", ".join(f"{at} for {name}" for at, name in enumerate(names, 1))
    return number(
        1,
        doc,
        ASSUMED,
        range=f"[1, {len(names)}]",
        whole=True,
        path=f"{measure}.product",
        by=f"{measure}.rounds",
    )


def _factor(
    name: str,
    default: float,
    doc: str,
    interval: tuple[float, float] | None,
    allowed: str = "(0, 1]",
) -> Scalar:
    """Declare a field factor. One with no `interval` was never fitted."""
    source = FIELD if interval else UNTESTED
    return parameter(
        default, doc, source=source, interval=interval, path=f"field.{name}", range=allowed
    )


def _spread(name: str, default: float, source: str = FIELD) -> Scalar:
    doc = f"How much field.{name} differs between places: the sd of its logit or logarithm"
    return number(default, doc, source, path=f"spread.{name}")


class ProgrammeValues(ImperialFamily):
    """The declarations of `Programme`, kept apart from its equations."""

    # fmt: off
    _source = SEVERE
    start = 0.0
    end = 4.0
    solver_steps_per_year = 46
    solver_tolerance = 2e-3
    classes = 3
    ages = (0.0, 0.25, 1.0, 2.0, 3.5, 5.0, 10.0, 15.0, 25.0)
    in_bed = 0.85
    indoors = 0.9
    # Treatment is with artemether-lumefantrine, which protects for ten days in all.
    infectivity_treated = 0.05094 * 0.068
    protected_rate = 0.2

    nets_rounds: int = _rounds("nets")
    nets_date: ByRound = _dates("nets")
    nets_coverage: ByRound = _coverages("nets", "People who sleep under a new net just after it")
    nets_product: ByRound = _products("nets")
    net_kept_years: Scalar = number(
        5, "How long a net is kept, on average", SEVERE, path="nets.kept_years", unit="years",
        range="(0, inf)")
    existing_until: Scalar = date(
        None, "Until when existing nets are kept up; by default the first round of nets", ASSUMED,
        path="existing_nets.until")

    spraying_rounds: int = _rounds("spraying")
    spraying_date: ByRound = _dates("spraying")
    spraying_coverage: ByRound = _coverages("spraying", "People whose home is sprayed")
    spraying_product: ByRound = _products("spraying")

    smc_rounds: int = _rounds("smc")
    smc_date: ByRound = _dates("smc")
    smc_coverage: ByRound = _coverages("smc", "Children who get that cycle")

    mda_rounds: int = _rounds("mda")
    mda_date: ByRound = _dates("mda")
    mda_coverage: ByRound = _coverages("mda", "People who get that round")
    mda_product: ByRound = _products("mda")

    vaccine_rounds: int = _rounds("vaccine")
    vaccine_date: ByRound = _dates("vaccine")
    vaccine_coverage: ByRound = _coverages("vaccine", "Infants who get three doses, from that date on")
    vaccine_product: ByRound = _products("vaccine")
    booster: Scalar = share(0.8, "Those of them who get a booster", ASSUMED, path="vaccine.booster")

    treatment_rounds: int = _rounds("treatment")
    treatment_date: ByRound = _dates("treatment")
    treatment_change: ByRound = parameter(
        0, "Clinical cases that are treated from that date on, less `treated`", unit="proportion",
        range="[-1, 1]", path="treatment.change", by="treatment.rounds")

    weather: Table = coefficient(
        0, "The logarithm of mosquitoes' breeding, against the usual for the time of year", ASSUMED,
        timed=True)
    shift_g1: Scalar = coefficient(0, "Its yearly cosine, beyond the rain's season", ASSUMED, path="shift.g1")
    shift_h1: Scalar = coefficient(0, "Its yearly sine", ASSUMED, path="shift.h1")
    shift_g2: Scalar = coefficient(0, "Its half-yearly cosine", ASSUMED, path="shift.g2")
    shift_h2: Scalar = coefficient(0, "Its half-yearly sine", ASSUMED, path="shift.h2")

    # The field factors. At 1, each but `fevers` leaves the mechanics as they are.
    net_use: Scalar = _factor(
        "net_use", 0.90, "The share of nets in use that protect as in hut trials", (0.66, 0.98))
    net_life: Scalar = _factor(
        "net_life", 1.12, "How long nets and their insecticide last, against the usual", (0.66, 1.90),
        "(0, inf)")
    net_upgrade: Scalar = _factor(
        "net_upgrade", 1.28, "The odds that a PBO or pyrrole net kills, against those in hut trials",
        (0.70, 2.33), "(0, inf)")
    spray_reach: Scalar = _factor(
        "spray_reach", 0.54, "The share of sprayed homes that protect as in hut trials", (0.27, 0.79))
    spray_life: Scalar = _factor(
        "spray_life", 1.11, "How long a spray lasts, against that in hut trials", (0.69, 1.78), "(0, inf)")
    local: Scalar = _factor(
        "local", 0.97, "The share of infectious bites at the start that a district's own measures can reach",
        (0.92, 0.99))
    rain: Scalar = _factor(
        "rain", 0.36, "How closely breeding follows the rain's season", (0.12, 0.70))
    fevers: Scalar = _factor(
        "fevers", 0.33, "Other fevers a head a year, which count as cases in those who test positive",
        (0.13, 0.85), "(0, inf)")
    drug_reach: Scalar = _factor(
        "drug_reach", 0.85, "The share of courses of SMC and MDA that work as in trials", None)
    vaccine_reach: Scalar = _factor(
        "vaccine_reach", 0.9, "The share of vaccine courses that work as in trials", None)

    net_use_spread: Scalar = _spread("net_use", 0.60)
    net_life_spread: Scalar = _spread("net_life", 0.25)
    net_upgrade_spread: Scalar = _spread("net_upgrade", 0.27)
    spray_reach_spread: Scalar = _spread("spray_reach", 0.86)
    spray_life_spread: Scalar = _spread("spray_life", 0.33)
    local_spread: Scalar = _spread("local", 0.86)
    rain_spread: Scalar = _spread("rain", 0.60)
    fevers_spread: Scalar = _spread("fevers", 0.48)
    drug_reach_spread: Scalar = _spread("drug_reach", 1.0, UNTESTED)
    vaccine_reach_spread: Scalar = _spread("vaccine_reach", 1.0, UNTESTED)
    season_spread: Scalar = number(
        0.22, "The sd of each shift of the season", FIELD, path="spread.season", range="(0, inf)")
    short_spread: Scalar = number(
        0.47, "The sd of weather that lasts for months", FIELD, path="spread.months", range="(0, inf)")
    long_spread: Scalar = number(
        0.43, "The sd of weather that lasts for years", FIELD, path="spread.years", range="(0, inf)")
    # fmt: on
