"""Models and data whose posteriors are hard, or known."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxmal as jm


def periods(edges, counts, **columns):
    return pd.DataFrame({"start": edges[:-1], "end": edges[1:], "count": counts, **columns})


class Product(jm.Model):
    """Only mosquitoes * infectivity matters, as in any Ross-Macdonald model."""

    compartments = ("S", "I")
    end = 4
    mosquitoes: float = jm.parameter(8.0)
    infectivity: float = jm.parameter(0.5, range="[0, 1]")
    coverage: float = jm.parameter(0.0, range="[0, 1]")

    def initial(self):
        return {"S": 990.0, "I": 10.0}

    def schedules(self):
        return {"left": jm.Step(3.0, 1.0, 1 - self.coverage)}

    def flows(self, y, now):
        contacts = self.mosquitoes * self.infectivity * now.left
        return [jm.Flow("S", "I", contacts * y.I / 1000, count="cases"), jm.Flow("I", "S", 2.0)]

    def outcomes(self):
        return {"cases": jm.Total("cases", 3, 4)}


def logistic(contacts, first, t):
    """The infected of `Product`, and its cases so far, in closed form."""
    growth = contacts - 2
    spread = 1 + first * contacts / (1000 * growth) * np.expm1(growth * t)
    infected = first * np.exp(growth * t) / spread
    return infected, infected - first + 2000 / contacts * np.log(spread)


class Arrivals(jm.Model):
    """Cases come at the rate `rate * share` in each place, so posteriors have closed forms."""

    compartments = ("I",)
    patches = ("here",)
    end = 3
    rate: float = jm.parameter(4.0, by="patch")
    share: float = jm.parameter(0.5, range="[0, 1]")

    def initial(self):
        return {"I": 1.0}

    def flows(self, y, now):
        return [jm.Flow(None, "I", self.rate * self.share, count="cases")]

    def outcomes(self):
        return {"cases": jm.Total("cases", self.end - 1, self.end)}


class Hiv(jm.Model):
    """The equations of PEtab's Rahman_MBS2016, near its optimum. The data fix few of its values."""

    compartments = ("S", "In", "Im", "Iw", "Tn", "Tm", "Tw")
    end = 22
    solver_steps_per_year = 16
    early: float = jm.parameter(427.0, range="[1e-3, 1e3]")
    transmission: float = jm.parameter(2.93e-3, range="[1e-4, 1]")
    late: float = jm.parameter(993.0, range="[1e-3, 1e3]")
    treatment: float = jm.parameter(1e-4, range="[1e-4, 1]")
    worsening: float = jm.parameter(0.665, range="[1e-4, 1]")
    weakening: float = jm.parameter(7.98e-3, range="[1e-4, 1]")
    recovery: float = jm.parameter(0.136, range="[1e-4, 1]")
    improvement: float = jm.parameter(0.776, range="[1e-4, 1]")
    caution: float = jm.parameter(1.34e-7, range="[1e-12, 1]")

    def initial(self):
        return {"S": 17_940_000.0, "In": 16_300.0, "Im": 9000.0, "Iw": 11_000.0}

    def flows(self, y, now):
        infectious = self.early * y.In + y.Im + self.late * y.Iw + 0.04 * (y.Tn + y.Tm + y.Tw)
        force = self.transmission * infectious / y.population
        deaths = 0.0288, 0.0888, 0.1368, 0.3108, 0.0408, 0.0528, 0.1752
        return [
            jm.Flow(None, "S", 1_032_672.0),
            jm.Flow("S", "In", force * jnp.exp(-self.caution * (y.population - y.S))),
            jm.Flow("In", "Im", self.worsening),
            jm.Flow("Im", "Iw", self.weakening),
            jm.Flow("Iw", "Tw", self.treatment),
            jm.Flow("Tw", "Tm", self.improvement),
            jm.Flow("Tm", "Tn", self.recovery),
            *(jm.Flow(k, None, rate) for k, rate in zip(self.compartments, deaths, strict=True)),
        ]

    def outputs(self, y, now):
        return {"percent": 100 * (1 - y.S / y.population)}


class LotkaVolterra(jm.Model):
    compartments = ("hare", "lynx")
    end = 20
    solver_steps_per_year = 8
    alpha: float = jm.parameter(0.6)
    beta: float = jm.parameter(0.03)
    gamma: float = jm.parameter(0.8)
    delta: float = jm.parameter(0.03)
    first_hare: float = jm.parameter(30.0)
    first_lynx: float = jm.parameter(4.0)

    def initial(self):
        return {"hare": self.first_hare, "lynx": self.first_lynx}

    def flows(self, y, now):
        return [
            jm.Flow(None, "hare", self.alpha * y.hare),
            jm.Flow("hare", None, self.beta * y.lynx),
            jm.Flow(None, "lynx", self.delta * y.hare * y.lynx),
            jm.Flow("lynx", None, self.gamma),
        ]


def _normal(mean, deviation):
    return lambda x: jax.scipy.stats.norm.logpdf(x, mean, deviation)


def _lognormal(median, deviation):
    return tuple(median * np.exp(1.959964 * deviation * np.array([-1, 1])))


LYNX_PRIORS = {
    **dict.fromkeys(["alpha", "gamma"], _normal(1, 0.5)),
    **dict.fromkeys(["beta", "delta"], _normal(0.05, 0.05)),
    **dict.fromkeys(["first_hare", "first_lynx"], _lognormal(10, 1)),
    "noise_sd": _lognormal(np.exp(-1), 1),
}
