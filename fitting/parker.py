"""Calibrate a model of the MDA trial of Parker et al. 2019 (eLife 8:e41023, CC BY 4.0), as it was run.

Participation is from Kajeechiwa et al. 2017 (Wellcome Open Res 2:59), and prevalence and the rounds
from Landier et al. 2017 (Wellcome Open Res 2:81). Time is in years from each village's month 0.
It needs the extra jaxmal[bayes].
"""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxmal as jm

out = Path(sys.argv[1] if len(sys.argv) > 1 else "results/fit-parker")
TOT, EARLY, DEFERRED = "TOT_west+TOT_east", "KNH+TOT_west+TOT_east", "TPN+HKT"
villages = pd.DataFrame(
    {
        "people": [459.5, 459.5, 504, 468, 1338],
        "mda_month": [0, 0, 0, 9, 9],
        "a_round": [0.574, 0.574, 0.886, 0.844, 0.593],
        # Published by the size of the village; which of each pair is which is assumed.
        "all_rounds": [0.28, 0.28, 0.61, 0.57, 0.29],
    },
    index=["TOT_west", "TOT_east", "KNH", "TPN", "HKT"],
)
# Assumed: the halves of TOT differ as the 64% and 80% of Tun et al. do.
villages.loc[["TOT_west", "TOT_east"], ["a_round", "all_rounds"]] *= np.array([[64], [80]]) / 72
IN_TOT, IN_WEST = (villages.index.str.startswith(name) for name in ("TOT", "TOT_west"))
SHARES = np.column_stack([villages["all_rounds"], 1 - villages["all_rounds"]])
sometimes = (villages["a_round"] - villages["all_rounds"]) / (1 - villages["all_rounds"])


class Trial(jm.Model):
    """People are susceptible, infected without symptoms, or protected by a course of drugs."""

    compartments = ("S", "I", "P")
    patches, end = tuple(villages.index), 2.0

    early: float = jm.parameter(0.18, "Prevalence at month 0 in the early arm", range="(0, 1)")
    deferred: float = jm.parameter(0.07, "That in the deferred arm", range="(0, 1)")
    infection_days: float = jm.parameter(80, "How long uPCR finds an infection", range="(0, inf)")
    contact_tot: float = jm.parameter(6, "Contacts in TOT", unit="per year", range="(0, inf)")
    contact_others: float = jm.parameter(2, "Those elsewhere", unit="per year", range="(0, inf)")
    outbreak: float = jm.parameter(1.5, "A factor on western TOT's in months 12 to 18")
    clinical: float = jm.parameter(0.1, "New infections that are seen as cases", range="(0, 1)")
    connectedness: float = jm.parameter(0.5, "Of the halves of TOT; 1 mixes them", range="[0, 1]")
    turnout: float = jm.parameter(
        sometimes, "At a round, of the irregular", range="[0, 1]", by="patch"
    )

    def axes(self) -> dict:
        return {"patch": self.patches, "group": ("regular", "irregular")}

    def attendance(self) -> jnp.ndarray:
        return jnp.stack([jnp.ones_like(self.turnout), self.turnout], axis=1)

    def initial(self) -> dict:
        people = villages[["people"]].to_numpy() * SHARES
        infected = jnp.where(villages[["mda_month"]].to_numpy() == 0, self.early, self.deferred)
        return {"S": people * (1 - infected), "I": people * infected}

    def events(self) -> dict:
        months = villages["mda_month"].to_numpy()
        return {
            f"round{k + 1}": jm.Transfer((months + k) / 12, ("S", "I"), "P", self.attendance())
            for k in range(3)
        }

    def schedules(self) -> dict:
        return {"extra": jm.Pulse(1.0, 7 / 12, (self.outbreak - 1) * IN_WEST)}

    def flows(self, y: object, now: object) -> list:
        prevalence = y.I.sum(1) / y.population.sum(1)
        met = prevalence + IN_TOT * self.connectedness * (prevalence[:2].mean() - prevalence)
        force = jnp.where(IN_TOT, self.contact_tot, self.contact_others) * (1 + now.extra) * met
        return [
            jm.Flow("S", "P", force * self.clinical, count="cases"),
            jm.Flow("S", "I", force * (1 - self.clinical)),
            jm.Flow("I", "S", 365 / self.infection_days),
            # Assumed, as in Tun et al.
            jm.Flow("P", "S", 365 / 30),
        ]

    def outputs(self, y: object, now: object) -> dict:
        """Assumed: people come to a survey as they come to a round."""
        weights = self.attendance() / (self.attendance() * SHARES).sum(1, keepdims=True)
        return {"prevalence": weights * y.I / y.population}

    def outcomes(self) -> dict:
        return {"incidence": jm.Incidence("cases", 0.25, 1.25, elimination=1.0)}


def survey(place: str, month: int, percent: float, upper: float) -> dict:
    """Sample sizes are not at hand: take the one whose exact 95% interval has this upper end."""
    tested = np.arange(100, 3000)
    positive = np.round(tested * percent / 100)
    best = np.abs(stats.beta.ppf(0.975, positive + 1, tested - positive) - upper / 100).argmin()
    return cases(place, month, month, positive[best]) | {"tested": tested[best]}


def cases(place: str, first: int, last: int, count: int) -> dict:
    return {"place": place, "start": first / 12, "end": last / 12, "count": count}


data = pd.DataFrame(
    [
        *(cases(place, 0, 24, n) for place, n in {TOT: 66, "KNH": 4, "TPN": 7, "HKT": 3}.items()),
        cases("TOT_west", 12, 19, 35),
        *(survey(EARLY, *seen) for seen in [(0, 18.7, 21.6), (3, 0.4, 1.3), (9, 2, 3.5)]),
        *(survey(DEFERRED, *seen) for seen in [(0, 6.8, 8.7), (3, 2.7, 4.1), (9, 0.9, 1.8)]),
    ]
)
free = ["early", "deferred", "infection_days", "contact_tot", "contact_others", "outbreak"]
# Assumed, and wide. With 11 numbers, the data alone set no limit on most of these.
priors = {
    "infection_days": (30, 300),
    "outbreak": (0.5, 10),
    "contact_tot": (1, 30),
    "contact_others": (0.3, 12),
    "clinical": (0.02, 0.5),
}
best = jm.fit(Trial(), data, [*free, "clinical", "connectedness"], priors=priors, starts=8)
fit = best.sample(seed=0)
jm.save(fit, out)
rows = jm.to_table(fit, "fitted").round(2)
rows["fits"] = rows["count"].between(rows["band_lower"], rows["band_upper"])
shown = ["place", "start", "end", "tested", "count", "fitted", "band_lower", "band_upper", "fits"]
print(fit, rows[shown].to_string(), sep="\n\n")

# The turnout that both halves of TOT needed, for elimination and for an easier level.
for level in (1, 10):
    needed = fit.threshold("turnout", "incidence.TOT_west", level)
    jm.save(needed, out, f"turnout_for_{level}")
    print(
        f"\nTurnout for under {level} per 1,000\n{jm.to_table(needed).round(3).to_string(index=False)}"
    )
