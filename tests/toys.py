"""Small models whose solutions are known in closed form."""

import jax.numpy as jnp
import numpy as np

import jaxmal as jm


class Decay(jm.Model):
    """A empties into B at a steady rate, and faster during a pulse."""

    compartments = ("A", "B")
    end: float = jm.setting(2.0)
    people: float = jm.parameter(1000.0)
    rate: float = jm.parameter(0.5, unit="per year", interval=(0.4, 0.6))
    boost: float = jm.parameter(2.0, by="patch")
    opens: float = jm.parameter(1.0, by="patch", range="(-inf, inf)", unit="year")
    lasts: float = jm.parameter(0.25)

    def initial(self):
        return {"A": self.people}

    def schedules(self):
        return {"pulse": jm.Pulse(self.opens, self.lasts, self.boost)}

    def flows(self, y, now):
        return [jm.Flow("A", "B", self.rate + now.pulse, count="moved")]

    def outcomes(self):
        return {"A": jm.Level("A", self.end), "moved": jm.Total("moved", 0.0, 1.125)}


class Sis(jm.Model):
    """Logistic growth of infection."""

    compartments = ("S", "I")
    end: float = jm.setting(3.0)
    people: float = jm.parameter(10_000.0, range="(0, inf)")
    beta: float = jm.parameter(6.0, range="(0, inf)")
    recovery: float = jm.parameter(4.0, range="(0, inf)")
    seeded: float = jm.parameter(0.02, range="(0, 1)")

    def initial(self):
        return {"S": self.people * (1 - self.seeded), "I": self.people * self.seeded}

    def flows(self, y, now):
        return [
            jm.Flow("S", "I", self.beta * y.I / y.population, count="treated"),
            jm.Flow("I", "S", self.recovery),
        ]

    def outputs(self, y, now):
        return {"prevalence": y.I / y.population}

    def outcomes(self):
        return {"prevalence": jm.Level("prevalence", self.end, elimination=0.01)}


def logistic(t, beta=6.0, recovery=4.0, seeded=0.02):
    growth = beta - recovery
    limit = growth / beta
    return limit / (1 + (limit / seeded - 1) * np.exp(-growth * t))


class Dosed(jm.Model):
    """A pulse takes the share `coverage` of A to B, by default within one day."""

    compartments = ("A", "B")
    end = 1
    coverage: float = jm.parameter(0.95, range="[0, 1)")
    lasts: float = jm.parameter(1 / 365)

    def initial(self):
        return {"A": 1000.0}

    def schedules(self):
        return {"dosing": jm.Pulse(0.3, self.lasts, -jnp.log1p(-self.coverage) / self.lasts)}

    def flows(self, y, now):
        return [jm.Flow("A", "B", now.dosing, count="doses")]


class Explosive(jm.Model):
    """dX/dt = rate X^2, which reaches infinity at t = 1 / rate."""

    compartments = ("X",)
    end: float = jm.setting(1.0)
    rate: float = jm.parameter(0.5)
    scale: float = jm.parameter(1.0)

    def initial(self):
        return {"X": 1.0}

    def flows(self, y, now):
        return [jm.Flow(None, "X", self.scale * self.rate * jnp.square(y.X))]
