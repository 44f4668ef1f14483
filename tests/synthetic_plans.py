"""Plans from a made-up table of what options do, so that no model has to be run."""

import tomllib
from unittest import mock

import numpy as np
import pandas as pd

import jaxmal as jm
from jaxmal.io.options_file import usual_options
from jaxmal.planning import allocate
from jaxmal.planning.appraisal import Appraisal
from jaxmal.planning.options import menu_of
from jaxmal.planning.rules import has_measure

MENU = menu_of(tomllib.loads(usual_options()))
#: Dollars a head for three kinds of net, spraying and SMC.
PRICES = np.array([1.5, 1.8, 1.9, 18, 1.7])
MODEL = jm.load("imperial")


class MadeUp:
    """Each measure leaves a share of the cases. A draw scales all that a district averts."""

    tolerance = 1e-9

    def __init__(self, districts, seed=0, provinces=None):
        random = np.random.default_rng(seed)
        count = len(districts)
        self.districts = list(districts)
        self.people = random.integers(50_000, 400_000, count)
        province = np.arange(count) % (provinces or count)
        self.cases = self.people * random.uniform(0.1, 3, count)[province]
        left = random.uniform(0.3, 0.9, (count, len(PRICES)))[province]
        has = has_measure(MENU)
        self.costs = self.people[:, None, None] * has * PRICES
        averted = self.cases[:, None] * (1 - np.where(has, left[:, None], 1).prod(-1))
        self.averted = averted[..., None] * np.array([1, 0.002, 0.1])
        self.factors = random.lognormal(0, 0.3, (400, count, 1, 1))

    def appraisal(self):
        names = np.array(self.districts, object)
        status = np.full(len(names), "ok", object)
        facts = pd.DataFrame({"population": self.people}, names)
        return Appraisal(names, status, self.costs, self.averted, self.cases, facts)

    def draws(self, shortlist):
        listed = np.take_along_axis(self.averted, shortlist[..., None], 1)
        return self.factors * np.where(shortlist[..., None] < 0, np.nan, listed)

    def assumptions(self):
        return ["These numbers are synthetic."]

    def rounds(self, choice):
        return pd.DataFrame()

    def plan(self, budget, **options):
        table = pd.DataFrame({"district": self.districts})
        with mock.patch.object(allocate, "_appraiser", return_value=self):
            return jm.allocate(MODEL, table, budget, **options)
