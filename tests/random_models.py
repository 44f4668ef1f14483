"""Small random models, and the same equations written again for SciPy.

The property: each value and derivative is within tolerance of SciPy's, or is marked.
``python tests/random_models.py DRAWS NUMBER...`` checks DRAWS models of each numbered structure.
"""

import bisect
import collections
import dataclasses
import itertools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import jaxmal as jm

NAMES, END = ("A", "B", "C"), 1.5
LINKS = [(a, b) for a in range(3) for b in range(3) if a != b]
TIMES = ("opens", "changes", "round")
HOUR = 1 / 8760


@dataclasses.dataclass(frozen=True)
class Structure:
    patches: int = 0
    lag: bool = False
    transfer: bool = False
    trigger: bool = False
    method: str = "fixed"

    @classmethod
    def numbered(cls, number):
        """Sixteen in a row have every combination of the parts."""
        method = ("fixed", "fixed", "adaptive", "fixed", "stiff")[number % 5]
        return cls(2 * (number & 1), *(bool(number & bit) for bit in (2, 4, 8)), method)


class Random(jm.Model):
    """Linear links, infection of A by B, a pulse from A to C, and a step in the rate from B to C."""

    compartments = NAMES
    end = END
    has: str = jm.setting("")
    k01: float = jm.parameter(0.0)
    k02: float = jm.parameter(0.0)
    k10: float = jm.parameter(0.0)
    k12: float = jm.parameter(0.0)
    k20: float = jm.parameter(0.0)
    k21: float = jm.parameter(0.0)
    a: float = jm.parameter(1000.0)
    b: float = jm.parameter(0.0)
    beta: float = jm.parameter(0.0)
    amplitude: float = jm.parameter(0.0)
    travel: float = jm.parameter(0.0)
    opens: float = jm.parameter(0.5, unit="year", range="(-inf, inf)")
    stagger: float = jm.parameter(0.0, unit="year")
    lasts: float = jm.parameter(0.1)
    dose: float = jm.parameter(1.0)
    changes: float = jm.parameter(0.5, unit="year", range="(-inf, inf)")
    cure: float = jm.parameter(0.0)
    delay: float = jm.parameter(0.1)
    round: float = jm.parameter(0.5, unit="year", range="(-inf, inf)")
    share: float = jm.parameter(0.5, range="[0, 1]")
    level: float = jm.parameter(100.0)
    response: float = jm.parameter(0.0)

    def initial(self):
        return {"A": self.a, "B": self.b * (jnp.array([1.0, 0.3]) if self.patches else 1)}

    def schedules(self):
        opens = self.opens + (self.stagger * jnp.arange(2) if self.patches else 0)
        return {
            "pulse": jm.Pulse(opens, self.lasts, self.dose / self.lasts),
            "cure": jm.Step(self.changes, 0.0, self.cure),
            "season": jm.Season(self.amplitude, 0.2),
        }

    def lags(self, y):
        return {"past": jm.Lag(y.B, self.delay, 0.4)} if "lag" in self.has else {}

    def events(self):
        events = {
            "transfer": jm.Transfer(self.round, "B", "C", self.share),
            "trigger": jm.Trigger(lambda y: y.B - self.level),
        }
        return {name: event for name, event in events.items() if name in self.has}

    def flows(self, y, now):
        infectious = now.past if "lag" in self.has else y.B
        response = self.response * now.trigger if "trigger" in self.has else 0
        swap = {"patch": np.array([[0.0, 1], [1, 0]])}
        return [
            *(jm.Flow(NAMES[a], NAMES[b], getattr(self, f"k{a}{b}")) for a, b in LINKS),
            jm.Flow("A", "B", self.beta * now.season * infectious / y.population, count="cases"),
            jm.Flow("A", "C", now.pulse),
            jm.Flow("B", "C", now.cure + response),
            *(jm.Flow(n, n, self.travel, route=swap) for n in NAMES if self.patches),
        ]

    def outcomes(self):
        return super().outcomes() | {"cases": jm.Total("cases", 0.0, END)}


def model_of(structure):
    has = " ".join(name for name in ("lag", "transfer", "trigger") if getattr(structure, name))
    return Random(has=has, patches=("p", "q")[: structure.patches], solver_method=structure.method)


def draw(random):
    def spread(low, high, zero=0.0):
        return np.exp(random.uniform(np.log(low), np.log(high))) * (random.random() >= zero)

    def time(others):
        """Anywhere, on a node of the mesh, or at another breakpoint."""
        kinds = random.uniform(-0.1, END - 0.02), random.integers(1, 47) / 32, random.choice(others)
        return kinds[random.choice(3, p=[0.5, 0.2, 0.3])]

    p = {f"k{a}{b}": spread(0.05, 20, 0.45) for a, b in LINKS}
    if random.random() < 0.3:
        p[random.choice(list(p))] = spread(50, 3e4)
    p |= {"a": spread(1, 1e6), "beta": spread(1, 40, 0.1), "amplitude": random.uniform(0, 0.9)}
    p |= {"b": p["a"] * spread(1e-5, 1, 0.15), "travel": spread(0.1, 10, 0.2)}
    p |= {"opens": time([0.5]), "lasts": spread(HOUR, 1), "dose": spread(0.1, 7)}
    p["stagger"] = random.choice([0, p["lasts"], spread(HOUR, 0.3)])
    p["changes"] = time([p["opens"], p["opens"] + p["lasts"]])
    p |= {"cure": spread(0.5, 60, 0.2), "delay": spread(0.003, 0.39)}
    p["round"] = time([p["opens"], p["changes"], p["changes"] - p["delay"]])
    p["share"] = 1.0 if random.random() < 0.3 else random.random()
    return p | {"level": p["a"] * spread(0.003, 0.8), "response": spread(0.5, 100)}


def _piece(field, span, y, events, people):
    calls = itertools.count()

    def impatient(*arguments):
        # LSODA can miss that a problem is stiff, and such a draw has no reference.
        if next(calls) > 20_000:
            raise TimeoutError
        return field(*arguments)

    options = {"dense_output": True, "events": events or None, "args": (sum(span) / 2,)}
    options |= {
        "rtol": 1e-12,
        "atol": 1e-22 * people,
        "first_step": min(1e-7, (span[1] - span[0]) / 2),
    }
    solved = solve_ivp(impatient, span, y, "LSODA", **options)
    if not solved.success:
        raise TimeoutError
    return solved


def by_scipy(structure, p):
    """The outcomes, a row each and a column a patch: a smooth piece at a time, by the method of steps."""
    n = structure.patches or 1
    links = np.zeros((3, 3))
    for a, b in LINKS:
        links[b, a] += p[f"k{a}{b}"]
        links[a, a] -= p[f"k{a}{b}"]
    opens = p["opens"] + p["stagger"] * np.arange(n)
    y = np.zeros((4, n))
    y[0], y[1] = p["a"], p["b"] * np.array([1, 0.3])[:n]
    breaks = np.array([0, *opens, *(opens + p["lasts"]), p["changes"], p["round"]]).clip(0)
    if structure.lag:
        echoes = np.add.outer(breaks, p["delay"] * np.arange(1, 5)).ravel()
        breaks = np.concatenate([breaks, echoes, np.arange(0, END, p["delay"])])
    ends, pieces, first = [], [], y[1].copy()
    fired, t, moved = np.zeros(n, bool), 0.0, not structure.transfer or p["round"] < 0

    def field(t, flat, within):
        y, infectious = flat.reshape(4, n), flat[n : 2 * n]
        if structure.lag and within < p["delay"]:
            infectious = first
        elif structure.lag:
            # Towards the middle of this piece, to stay on its side of a jump.
            late = t - p["delay"] + 1e-13 * np.sign(within - t)
            infectious = pieces[min(bisect.bisect(ends, late), len(ends) - 1)](late)[n : 2 * n]
        season = 1 + p["amplitude"] * np.cos(2 * np.pi * (t - 0.2))
        cases = p["beta"] * season * infectious / y[:3].sum(0) * y[0]
        dosed = ((opens < within) & (within < opens + p["lasts"])) * p["dose"] / p["lasts"] * y[0]
        cured = (p["cure"] * (within > p["changes"]) + p["response"] * fired) * y[1]
        people = links @ y[:3] + [-cases - dosed, cases - cured, dosed + cured]
        return np.append(people + p["travel"] * (y[:3, ::-1] - y[:3]), cases)

    def watcher(patch):
        def event(_, flat, __):
            return flat[n + patch] - p["level"]

        event.terminal, event.direction = True, 1
        return event

    for end in np.unique([*breaks[(breaks > 0) & (breaks < END)], END]):
        while end - t > 1e-12:
            if not moved and t >= p["round"] - 1e-12:
                y[1], y[2], moved = y[1] * (1 - p["share"]), y[2] + y[1] * p["share"], True
            waiting = np.flatnonzero(~fired & structure.trigger)
            solved = _piece(field, (t, end), y.ravel(), list(map(watcher, waiting)), p["a"])
            t, y = solved.t[-1], solved.y[:, -1].reshape(4, n).copy()
            ends.append(t)
            pieces.append(solved.sol)
            fired[waiting] = [len(each) > 0 for each in solved.t_events or ()]
            if solved.status == 1:
                # Patches that travel has made alike fire together.
                fired |= abs(y[1] / p["level"] - 1) < 1e-10
    return y


def slopes_by_scipy(structure, p, path, row, value):
    """The central difference, then each one-sided one, since coinciding events may make a bend."""
    scale = {"lasts": p["lasts"], "delay": p["delay"], "a": p["a"]}.get(path, max(p[path], 1))
    scale = {"b": max(p["b"], 1e-5 * p["a"]), "level": p["level"]}.get(path, scale)
    step = 1e-5 * (0.1 * min(1, 100 * p["lasts"]) if path in TIMES else scale)
    noise = (2e-10 * abs(value) + 1e-19 * p["a"]) / step

    def at(steps):
        return by_scipy(structure, p | {path: p[path] + steps * step})[row, -1]

    after, before = at(1), at(-1)
    yield (after - before) / (2 * step), noise
    yield (4 * after - at(2) - 3 * value) / (2 * step), 4 * noise
    yield (3 * value - 4 * before + at(-2)) / (2 * step), 4 * noise
    # Where the parameter seeds an epidemic, even that step is far from linear.
    yield (at(0.01) - at(-0.01)) / (0.02 * step), 100 * noise


def check(number, draws, tools=True):
    """Count how each result fares, and describe those that are wrong."""
    structure, random = Structure.numbered(number), np.random.default_rng(number)
    model, points = model_of(structure), pd.DataFrame([draw(random) for _ in range(draws)])
    unused = {"delay": structure.lag, "round": structure.transfer, "share": structure.transfer}
    unused |= {"level": structure.trigger, "response": structure.trigger, "stagger": False}
    paths = [path for path in points if unused.get(path, True)]
    names, tally, wrong = model.outcome_names(), collections.Counter(), []
    last = names[(structure.patches or 1) - 1 :: structure.patches or 1]

    @jax.jit
    def bare(values, row):
        def outcome(values):
            found = jm.evaluate(model.set(values))
            return jnp.stack([found[name] for name in last])[row]

        return jax.value_and_grad(outcome)(values)

    def judge(kind, p, found, expected, allowed):
        if np.isnan(found).any():
            tally[kind, "marked"] += 1
        elif any(np.all(abs(found - right) <= allowed(right) + noise) for right, noise in expected):
            tally[kind, "right"] += 1
        else:
            tally[kind, "wrong"] += 1
            wrong.append(f"{kind}: {found} for {expected} in {structure} at {p}")

    def compare(p, found):
        exact = by_scipy(structure, p)
        noise = 1e-12 + 1e-19 * p["a"]
        judge("sweep", p, found, [(exact.ravel(), noise)], lambda right: 1e-4 * abs(right))
        path, row = str(random.choice(paths)), int(random.integers(4))
        value, size = exact[row, -1], 1 if path in TIMES else max(p[path], 0.01)
        slopes = slopes_by_scipy(structure, p, path, row, value)
        expected = [next(slopes)]
        derivatives = {"jax.grad": float(bare(p, row)[1][path])}
        if tools:
            try:
                table = jm.sensitivity(model.set(p), last[row], path)
                derivatives["sensitivity"] = table["derivative"].item()
            except jm.SolveError:
                derivatives["sensitivity"] = np.nan

        def allowed(right):
            return 1e-3 * (abs(right) + 0.01 * abs(value) / size) + 1e-12

        for kind, slope in derivatives.items():
            if abs(slope - expected[0][0]) > allowed(expected[0][0]):
                expected += slopes
            judge(kind, (p, path, row), slope, expected, allowed)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.ResultWarning)
        swept = jm.to_table(jm.sweep(model, points=points))[names].to_numpy()
        for p, found in zip(points.to_dict("records"), swept, strict=True):
            try:
                compare(p, found)
            except TimeoutError:
                tally["SciPy", "gave up"] += 1
    return tally, wrong


if __name__ == "__main__":
    count, *numbers = map(int, sys.argv[1:])
    total = collections.Counter()
    for each in numbers:
        counts, faults = check(
            each, count, tools=not Structure.numbered(each).trigger and each < 16
        )
        total += counts
        print(
            each, Structure.numbered(each), sorted(counts.items()), *faults, sep="\n  ", flush=True
        )
        jax.clear_caches()
    print("In all:", sorted(total.items()))
