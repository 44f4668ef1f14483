"""Estimate the field factors of `programme`, and their spread between places, from what followed campaigns.

Usage: python fitting/field_factors.py EVIDENCE OUT

EVIDENCE has a folder for each study, laid out as `fitting/README.md` says. OUT gets a scenario with
the estimates, and one for each study with that study left out.

Each district has its own factors, season and weather, of which a share is common to its trial.
The method is Gauss-Newton on the whole hierarchy. Every district's model is linearised by its
Jacobian, which makes all data jointly normal. The spreads then maximise that marginal likelihood,
and each district moves to its mean given all data.
"""

import dataclasses
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special

import jaxmal as jm
from jaxmal.inference.problem import Posterior
from jaxmal.inference.rows import as_times
from jaxmal.inference.unknowns import Z95
from jaxmal.planning.campaigns import rounds_of
from jaxmal.planning.district_fit import factor_deviations, first_guess, posterior_of, predictor_of
from jaxmal.planning.evidence import evidence_of
from jaxmal.planning.project import set_up
from jaxmal.planning.projected import SHARED

#: Assumed. By factor: the median of its prior, the sd of that on the free scale, and its likely spread.
PRIORS = {
    "net_use": (0.8, 1.2, 0.6),
    "net_life": (1.0, 0.5, 0.3),
    "net_upgrade": (1.0, 0.5, 0.3),
    "spray_reach": (0.75, 1.2, 0.6),
    "spray_life": (1.0, 0.5, 0.3),
    "local": (0.9, 1.0, 0.6),
    "rain": (0.6, 1.2, 0.6),
    "fevers": (1.0, 0.7, 0.4),
}
IS_SHARE = np.array([median < 1 for median, _, _ in PRIORS.values()])
#: The medians of the log-normal priors of all that is estimated by marginal likelihood.
SPREADS = {f"spread.{name}": spread for name, (_, _, spread) in PRIORS.items()}
SPREADS |= {"spread.season": 0.3, "spread.months": 0.3, "spread.years": 0.3, "dispersion": 0.2}
SPREAD_SD, ROUNDS, LONGEST_STEP = 0.5, 8, 1.5
FACTORS = [f"field.{name}" for name in PRIORS]
START = jm.load("programme").set({f"field.{name}": prior[0] for name, prior in PRIORS.items()})


@dataclasses.dataclass
class District:
    study: str
    trial: str
    posterior: Posterior
    point: np.ndarray

    @property
    def names(self) -> list[str]:
        problem = self.posterior.problem
        return [*problem.unknowns.names, *problem.effects.paths]


class Linear(NamedTuple):
    """A district's data as a normal linear model of its point less its prior mean."""

    values: np.ndarray
    slopes: np.ndarray
    variances: np.ndarray
    is_count: np.ndarray


def by_month(file: Path) -> pd.DataFrame:
    rows = pd.read_csv(file)
    starts = pd.to_datetime(rows["month"])
    rows = rows.assign(start=as_times(starts), end=as_times(starts + pd.offsets.MonthBegin()))
    if "cases" in rows:
        return rows.assign(count=rows["cases"], tested=np.nan)
    return rows.assign(count=rows["prevalence"] * rows["tested"])


def districts_of(study: Path) -> list[District]:
    """With all that was seen, before the campaigns and after."""
    files = [file for file in study.glob("*.csv") if file.stem.startswith(("cases", "surveys"))]
    seen = pd.concat(map(by_month, sorted(files)))
    evidence = []
    for each in evidence_of(START, pd.read_csv(study / "districts.csv"), None):
        later = seen.loc[seen["district"] == each.name, each.rows.columns]
        evidence.append(dataclasses.replace(each, rows=pd.concat([each.rows, later])))
    rounds = rounds_of(pd.read_csv(study / "campaigns.csv"), [e.name for e in evidence], study.name)
    setup, evidence = set_up(START, evidence, [rounds], seen["end"].max())
    found = []
    for each in evidence:
        posterior = posterior_of(setup, each, rounds[rounds["district"] == each.name])
        trial = each.name.split()[0] if study.name == "trials" else study.name
        guess = first_guess(posterior.problem, dataclasses.replace(each, rows=each.rows[:1]))
        found.append(District(study.name, trial, posterior, guess))
    return found


def linearised(district: District) -> Linear:
    posterior, point = district.posterior, district.point
    (prediction,) = predictor_of(posterior.problem).predictions(point[None])
    near, rows = posterior.expansion(point, prediction), posterior.data.is_fitted
    score, weight, slopes = near.scores.score[rows], near.scores.weight[rows], near.slopes[rows]
    is_count = posterior.problem.is_reported[rows]
    variances = np.where(is_count, 1 / near.expected[rows], 1 / weight)
    values = slopes @ (point - posterior.prior.mean) + score / weight
    return Linear(values, slopes, variances, is_count)


def covariances(one: District, other: District) -> dict[str, np.ndarray]:
    """Those of two districts' points: the part that is known, and each spread's at a size of 1."""
    is_same = np.equal.outer(one.names, other.names)

    def only(name: str) -> np.ndarray:
        return is_same * np.equal(one.names, name)[:, None]

    known = sum(only(f"field.{name}") * prior[1] ** 2 for name, prior in PRIORS.items())
    if one is other:
        deviations = dict(zip(one.names, one.posterior.prior.deviations, strict=False))
        known += sum(only(name) * deviations.get(name, 0) ** 2 for name in ("eir", "reporting"))
    found = {"known": known}
    if one.trial == other.trial:
        share, problem = 1 if one is other else SHARED, one.posterior.problem
        found |= {f"spread.{name}": share * only(f"field.{name}") for name in PRIORS}
        for each in problem.effects.components:
            found[each.name] = share * np.pad(each.covariance, (len(problem.unknowns), 0))
    return found


class Hierarchy:
    """All districts' linear models, as one normal distribution."""

    def __init__(self, districts: list[District], linears: list[Linear]) -> None:
        self.districts, self.linears = districts, linears
        self.values = np.concatenate([each.values for each in linears])
        ends = np.cumsum([len(each.values) for each in linears])
        self.rows = [slice(end - len(k.values), end) for end, k in zip(ends, linears, strict=True)]
        #: By spread and district, the covariance of its point with all values.
        self.crossed = {
            name: [np.zeros((len(each.point), ends[-1])) for each in districts]
            for name in ("known", *SPREADS)
        }
        for at, one in enumerate(districts):
            for other, linear, rows in zip(districts, linears, self.rows, strict=True):
                for name, covariance in covariances(one, other).items():
                    self.crossed[name][at][:, rows] = covariance @ linear.slopes.T
        self.parts = {
            name: np.vstack([k.slopes @ each for k, each in zip(linears, crossed, strict=True)])
            for name, crossed in self.crossed.items()
        }
        self.parts["known"] += np.diag(np.concatenate([each.variances for each in linears]))
        self.parts["dispersion"] += np.diag(np.concatenate([each.is_count for each in linears]))
        usual = np.log(list(SPREADS.values()))
        logs = optimize.minimize(self._loss, usual, (usual,), "L-BFGS-B", jac=True).x
        self.spreads = dict(zip(SPREADS, np.exp(logs), strict=True))
        self.precision = linalg.inv(self._summed(self.parts, logs))
        self.logs = logs

    @staticmethod
    def _summed(parts: dict[str, np.ndarray], logs: np.ndarray) -> np.ndarray:
        sized = (np.exp(2 * log) * parts[name] for name, log in zip(SPREADS, logs, strict=True))
        return parts["known"] + sum(sized)

    def _loss(self, logs: np.ndarray, usual: np.ndarray) -> tuple[float, np.ndarray]:
        covariance = self._summed(self.parts, logs)
        precision = linalg.inv(covariance)
        pull, off = precision @ self.values, (logs - usual) / SPREAD_SD
        loss = (pull @ self.values + np.linalg.slogdet(covariance)[1] + off @ off) / 2
        residual = precision - np.outer(pull, pull)
        traces = np.array([(residual * self.parts[name]).sum() for name in SPREADS])
        return loss, np.exp(2 * logs) * traces + off / SPREAD_SD

    def point(self, at: int) -> np.ndarray:
        crossed = self._summed({name: each[at] for name, each in self.crossed.items()}, self.logs)
        return self.districts[at].posterior.prior.mean + crossed @ (self.precision @ self.values)

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """The posterior means and standard deviations of the factors' medians, on the free scale."""
        medians, deviations, _ = np.transpose(list(PRIORS.values()))
        slopes = np.vstack(
            [
                linear.slopes @ np.equal.outer(district.names, FACTORS)
                for district, linear in zip(self.districts, self.linears, strict=True)
            ]
        )
        crossed = deviations[:, None] ** 2 * slopes.T
        means = np.where(IS_SHARE, special.logit(medians), np.log(medians))
        left = deviations**2 - np.diag(crossed @ self.precision @ crossed.T)
        return means + crossed @ self.precision @ self.values, np.sqrt(left)


def natural(free: np.ndarray) -> np.ndarray:
    return np.where(IS_SHARE, special.expit(free), np.exp(free))


def report(hierarchy: Hierarchy, file: Path) -> None:
    means, deviations = hierarchy.factors()
    values = {k: v for k, v in hierarchy.spreads.items() if k != "dispersion"}
    table = {
        name: natural(means + z * deviations)
        for name, z in [("median", 0), ("lower", -Z95), ("upper", Z95)]
    }
    table["spread"] = [values[f"spread.{name}"] for name in PRIORS]
    others = {
        name: round(float(hierarchy.spreads[name]), 2) for name in list(SPREADS)[len(PRIORS) :]
    }
    print(file.stem, pd.DataFrame(table, FACTORS).round(2), others, sep="\n", flush=True)
    # A scenario cannot hold a factor's interval, so its spread takes up the difference.
    for name, deviation in zip(PRIORS, deviations, strict=True):
        shipped = factor_deviations(START, name)[0]
        total = values[f"spread.{name}"] ** 2 + deviation**2
        values[f"spread.{name}"] = np.sqrt(max(total - shipped**2, 0))
    jm.save_scenario(START.set(values | dict(zip(FACTORS, natural(means), strict=True))), file)


def main(evidence: Path, out: Path) -> None:
    studies = sorted(folder.parent for folder in evidence.glob("*/districts.csv"))
    districts = [district for study in studies for district in districts_of(study)]
    for number in range(ROUNDS):
        with ThreadPoolExecutor(2) as pool:
            linears = list(pool.map(linearised, districts))
        hierarchy = Hierarchy(districts, linears)
        steps = [hierarchy.point(at) - each.point for at, each in enumerate(districts)]
        for district, step in zip(districts, steps, strict=True):
            # Whole steps would swing back and forth where a share nears 1.
            district.point += step / max(abs(step).max() / LONGEST_STEP, 1 if number < 2 else 2)
        longest = max(abs(step).max() for step in steps)
        print(f"longest step {longest:.2f}:", natural(hierarchy.factors()[0]).round(2), flush=True)
    out.mkdir(parents=True, exist_ok=True)
    report(hierarchy, out / "all.toml")
    for study in studies:
        kept = [at for at, district in enumerate(districts) if district.study != study.name]
        others = Hierarchy([districts[at] for at in kept], [linears[at] for at in kept])
        report(others, out / f"without_{study.name}.toml")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
