"""The settings and measures of `imperial`. Paths are the names of ICDMM's inputs where it has them."""

from jaxmal.core.declarations import setting
from jaxmal.models.imperial_family import ICDMM, SMC, ImperialFamily
from jaxmal.models.kinds import ASSUMED, Scalar, date, days, number, share

#: The shortest times between rounds, in days. They size the solver's arrays.
SHORTEST_NETS = 365
SHORTEST_SPRAYING = 180


class ImperialValues(ImperialFamily):
    """The declarations of `Imperial`, kept apart from its equations."""

    # fmt: off
    _source = ICDMM
    start = 0.0
    end = 6.0
    solver_steps_per_year = 72
    classes = 5
    ages = (0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0, 3.5, 5.0, 7.5, 10.0, 15.0, 20.0, 30.0,
            40.0, 50.0, 60.0, 70.0, 80.0)
    whole_net_table: bool = setting(
        True, "Whether nets follow all 101 levels of resistance, and not lines through six",
        path="nets.whole_table")

    nets_coverage: Scalar = share(0, "N: people who sleep under a new net", ASSUMED, path="nets.coverage")
    nets_start: Scalar = date(1.0, "When the first campaign is", ASSUMED, path="nets.start")
    nets_interval: Scalar = days(
        1095, "From one campaign to the next", ICDMM, path="net_interval", range=f"[{SHORTEST_NETS}, inf)")
    pbo: Scalar = share(0, "New nets that are pyrethroid-PBO", ASSUMED, path="nets.pbo")
    pyrrole: Scalar = share(0, "New nets that are pyrethroid-pyrrole", ASSUMED, path="nets.pyrrole")

    spraying_coverage: Scalar = share(0, "R: people whose home is sprayed", ASSUMED, path="spraying.coverage")
    spraying_start: Scalar = date(1.0, "When the first round is", ASSUMED, path="spraying.start")
    spraying_interval: Scalar = days(
        365, "From one round to the next", ICDMM, path="spray_interval", range=f"[{SHORTEST_SPRAYING}, inf)")
    spray_kills: Scalar = share(1, "The chance that fresh spray kills a resting mosquito", ICDMM, path="dS0")
    spray_repels: Scalar = share(0.6, "The chance that fresh spray repels", ICDMM, path="rS0")
    resting_indoors: Scalar = share(0.86, "Mosquitoes that rest indoors", ICDMM, path="chi")
    spray_half_life: Scalar = days(182.5, "The half-life of spray", ICDMM)

    smc_coverage: Scalar = share(0, "Children who get each cycle of SMC", ASSUMED, path="smc.coverage")
    smc_start: Scalar = date(1.0, "When SMC is brought in", ASSUMED, path="smc.start")
    smc_opens: Scalar = number(
        None, "When each year's first cycle is; by default the cycles straddle the season's peak",
        ASSUMED, path="smc.opens", unit="years after 1 January", range="[0, 1]")
    smc_cycles: Scalar = number(
        4, "Cycles a year, 28 days apart", "the R package treasure", path="smc.cycles", range="[0, 13]",
        whole=True)
    smc_effect: Scalar = share(0.88, "Infections that a course averts in 28 days", SMC, path="smc.effect")
    # fmt: on
