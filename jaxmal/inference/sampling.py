"""Sample a fit's exact posterior, and hand draws to ArviZ."""

import contextlib
import dataclasses
import importlib.metadata
import warnings
from typing import Any

import numpy as np
import xarray as xr

from jaxmal.inference import nuts
from jaxmal.inference.conclusion import Findings
from jaxmal.inference.curvature import information_at
from jaxmal.inference.draws import Draws, cut_off_doubts
from jaxmal.inference.estimates import estimates_table, interval_of
from jaxmal.inference.future import with_uncertain_sizes
from jaxmal.inference.linear_algebra import inverse
from jaxmal.inference.problem import Positions, Square
from jaxmal.inference.search import Search, solved
from jaxmal.progress import progress_bar


def _first_metric(findings: Findings) -> Square:
    """Blend the curvature's covariance with that of the checked draws, more so where they are many."""
    points = findings.draws.points
    information = information_at(findings.mode) + np.eye(findings.problem.size) / 9
    trust = len(points) / (len(points) + 20 * findings.problem.size)
    return trust * np.atleast_2d(np.cov(points.T)) + (1 - trust) * inverse(information)


def _centre(findings: Findings, points: Positions, log_densities: np.ndarray) -> Search:
    """Solve at the medians; or at the nearest good draw, if the medians lie off the posterior's ridge."""
    median = np.median(points, axis=0)
    (centre,) = solved(findings.predictor, [findings.mode.at(median)])
    if -centre.loss >= np.median(log_densities):
        return centre
    good = points[log_densities >= np.median(log_densities)]
    distances = (((good - median) / np.maximum(points.std(0), 1e-300)) ** 2).sum(1)
    return solved(findings.predictor, [findings.mode.at(good[distances.argmin()])])[0]


def sampled(
    findings: Findings, chains: int, draws: int, seed: int, progress: bool | None
) -> tuple[Findings, nuts.Sample]:
    """Replace the estimates and draws by those of NUTS, whose chains start from the checked draws."""
    nuts.check_sampling(chains, draws)
    problem = findings.problem
    posterior = findings.mode.posterior
    unknowns = problem.unknowns
    random = np.random.default_rng(seed)
    first_points = random.choice(findings.draws.points, chains)
    starts = solved(findings.predictor, [findings.mode.at(point) for point in first_points])
    with progress_bar(nuts.blocks_in(draws), "blocks", progress) as report:
        drawn = nuts.sample(starts, _first_metric(findings), draws, seed, report)
    points = drawn.points.reshape(-1, problem.size)
    expected = posterior.expected(points, findings.predictor.checked_readings(points)[0])
    diagnostics = nuts.diagnostics(drawn.points)
    names = [*unknowns.names, *["a season, a drift or a covariate"] * len(problem.effects)]
    doubts = nuts.doubts_of(drawn, diagnostics, names) + cut_off_doubts(posterior, points)

    centre = _centre(findings, points, drawn.log_density.ravel())
    values = unknowns.natural(points)
    intervals = np.transpose(list(map(interval_of, values.T, unknowns.bounds.T)))
    estimates = estimates_table(problem, centre.point, intervals, points)
    for name, column in diagnostics._asdict().items():
        estimates.loc[list(unknowns.names), name] = column[: len(unknowns)]
    order = random.permutation(len(points))
    shuffled = Draws(points[order], expected[order], "NUTS", doubts, order=order)
    shuffled = with_uncertain_sizes(shuffled, findings.predictor, findings.mode, seed)
    updated = dataclasses.replace(
        findings, estimate=centre, estimates=estimates, draws=shuffled, seed=seed
    )
    return updated, drawn


def for_arviz(findings: Findings, drawn: nuts.Sample | None) -> dict[str, xr.Dataset]:
    """Build the groups of ArviZ's schema. Draws that are not from NUTS make one chain."""
    posterior = findings.mode.posterior
    problem = findings.problem
    draws = findings.draws
    in_order = slice(None) if draws.order is None else np.argsort(draws.order)
    points = draws.points[in_order]
    expected = draws.expected[in_order]
    chains = 1 if drawn is None else len(drawn.points)
    rows = np.flatnonzero(posterior.data.is_fitted)
    labels = {"chain": np.arange(chains), "draw": np.arange(len(points) // chains)}

    def group(variables: dict[str, np.ndarray], *axes: str) -> xr.Dataset:
        shaped = {
            name: (("chain", "draw", *axes), values.reshape(chains, -1, *values.shape[1:]))
            for name, values in variables.items()
        }
        return xr.Dataset(shaped, labels | dict.fromkeys(axes, rows))

    likelihood = problem.likelihood
    data = posterior.data
    noise = posterior.noise(points)
    values = problem.unknowns.natural(points)
    densities = np.asarray(likelihood.log_densities(data, expected, noise))
    groups = {
        "posterior": group(dict(zip(problem.unknowns.names, values.T, strict=True))),
        "log_likelihood": group({"count": densities[:, rows]}, "row"),
        "observed_data": xr.Dataset({"count": ("row", data.observed.value[rows])}, {"row": rows}),
    }
    if all(row_group.family.can_draw for row_group in likelihood.groups):
        predicted = likelihood.draw(np.random.default_rng(findings.seed), data, expected, noise)
        groups["posterior_predictive"] = group({"count": predicted[:, rows]}, "row")
    if drawn is not None:
        statistics = drawn.is_divergent, drawn.log_density, drawn.energy, drawn.steps
        names = "diverging", "lp", "energy", "n_steps"
        groups["sample_stats"] = group(dict(zip(names, map(np.ravel, statistics), strict=True)))
    return groups


def as_arviz_takes_them(groups: dict[str, xr.Dataset]) -> Any:
    """Make a DataTree; or where ArviZ from before 1.0 is installed, its own ``InferenceData``."""
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        if importlib.metadata.version("arviz").startswith("0."):
            with warnings.catch_warnings():
                # It announces its next version on import.
                warnings.simplefilter("ignore", FutureWarning)
                return importlib.import_module("arviz").InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
