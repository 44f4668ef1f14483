"""How often a fit's intervals hold the truth, on synthetic data sets whose truth is known.

Usage: python experiments/benchmarks/calibration.py [CASE...]
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from timing import header, row

import jaxmal as jm

MONTHS = np.arange(37) / 12
#: For each data set: draws of a quantity, and its true value.
Trials = Iterator[tuple[np.ndarray, float]]


class Sis(jm.Model):
    compartments = ("S", "I")
    end = 4
    mosquitoes: float = jm.parameter(8.0)
    infectivity: float = jm.parameter(0.5, range="[0, 1]")
    nets: float = jm.parameter(0.1, "Bites prevented, from year 2", range="[0, 1]")

    def initial(self) -> dict:
        return {"S": 990.0, "I": 10.0}

    def schedules(self) -> dict:
        return {"left": jm.Step(2.0, 1.0, 1 - self.nets)}

    def flows(self, y: object, now: object) -> list:
        contacts = self.mosquitoes * self.infectivity * now.left
        return [jm.Flow("S", "I", contacts * y.I / 1000, count="cases"), jm.Flow("I", "S", 2.0)]

    def outcomes(self) -> dict:
        return {"cases": jm.Total("cases", 3, 4)}


def table(edges: np.ndarray, counts: np.ndarray, **columns: object) -> pd.DataFrame:
    return pd.DataFrame({"start": edges[:-1], "end": edges[1:], "count": counts, **columns})


def next_year(truths: pd.DataFrame, reporting: float, **options: object) -> Trials:
    """The cases in the year after the data, with the values of `truths` free."""
    random, data = np.random.default_rng(1), []
    for _, truth in truths.iterrows():
        means = jm.simulate(Sis().set(dict(truth)), MONTHS)["cases"].values[1:]
        data.append(table(MONTHS, random.poisson(reporting * means)))
    fits = jm.fit(Sis(), data, list(truths), reporting=reporting, **options)
    for fit, truth in zip(fits, jm.sweep(Sis(), points=truths)["cases"].values, strict=True):
        yield jm.sweep(Sis(), points=fit.draws(400))["cases"].values, truth


def ridge(count: int) -> Trials:
    """Two parameters of which only the product matters, drawn from their priors."""
    normal = np.random.default_rng(0).standard_normal((2, count)) / 1.96
    truths = {"mosquitoes": 9 * 1.5 ** normal[0], "infectivity": 1 / (1 + 3.0 ** -normal[1])}
    priors = {"mosquitoes": (6, 13.5), "infectivity": (0.25, 0.75)}
    return next_year(pd.DataFrame(truths), 1.0, priors=priors)


def bound(count: int) -> Trials:
    """A share that the data place only loosely, so that its estimate is often at 0 or 1."""
    return next_year(pd.DataFrame({"nets": np.random.default_rng(0).random(count)}), 0.01)


def few_cases(count: int) -> Trials:
    """About six reported cases in three years, and no prior."""
    return next_year(pd.DataFrame({"mosquitoes": np.full(count, 8.0)}), 0.004)


def drift(count: int) -> Trials:
    """Four years of counts whose contact rate takes a random walk, and the cases of the fifth."""
    random, edges = np.random.default_rng(0), 2020 + np.arange(49) / 12
    district, knots = jm.load("district").set(start=2018, end=2025), 2018 + np.arange(85) / 12
    for _ in range(count):
        steps = random.normal(0, random.lognormal(np.log(0.1), 0.6), len(knots))
        shifts = 0.4 * np.cos(2 * np.pi * knots) + steps.cumsum()
        values = {
            "contact_rate": 1.2,
            "drift.contact_rate": jm.Table(knots, shifts - shifts.mean()),
        }
        truth = district.set(values)
        means = jm.simulate(truth, edges)["treated"].values[1:, 0]
        counts = random.poisson(means * random.gamma(100, 0.01, len(means)))
        data = table(edges, counts, population=100_000)
        fit = jm.fit(district, data, seasonal="contact_rate", drift="contact_rate")
        drawn = jm.sweep(fit.model, points=fit.draws(400), outcomes="cases")["cases.district"]
        yield drawn.values, float(jm.evaluate(truth, "cases.district"))


CASES = {
    "ridge": (ridge, 200),
    "bound": (bound, 200),
    "few_cases": (few_cases, 200),
    "drift": (drift, 200),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jm.ResultWarning)
    header(
        "case", "data sets", "% within the 50% interval", "within the 90%", "below its 90% limit"
    )
    for name in sys.argv[1:] or CASES:
        trials, count = CASES[name]
        ranks = np.array([(draws < truth).mean() for draws, truth in trials(count)])
        held = abs(ranks - 0.5) < 0.25, abs(ranks - 0.5) < 0.45, ranks < 0.9
        row(name, count, *(100 * each.mean() for each in held))
