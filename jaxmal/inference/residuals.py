"""Set a fit beside its data: bands, residuals, scores for what was held out, and signs of misfit."""

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from jaxmal.inference.draws import Draws
from jaxmal.inference.families import Poisson, Rows
from jaxmal.inference.linear_algebra import inverse
from jaxmal.inference.problem import Problem
from jaxmal.inference.rows import in_years
from jaxmal.inference.search import Search


def _innovations(search: Search, times: np.ndarray) -> Rows:
    """Measure how far each fitted row is from what the earlier ones predict, in standard deviations."""
    expansion = search.expansion
    prior = search.posterior.prior
    rows = np.flatnonzero(search.posterior.data.is_fitted[: len(times)])
    order = rows[np.argsort(times[rows], kind="stable")]
    root_weight = np.sqrt(np.maximum(expansion.scores.weight[order], 1e-300))
    design = root_weight[:, None] * expansion.slopes[order]
    readings = expansion.scores.score[order] / root_weight + design @ (search.point - prior.mean)
    covariance = inverse(expansion.prior_precision + 1e-4 * np.eye(len(search.point)))
    root = np.linalg.cholesky(design @ covariance @ design.T + np.eye(len(order)))
    return linalg.solve_triangular(root, readings, lower=True)[np.argsort(order)]


def beside_the_data(rows: pd.DataFrame, estimate: Search, draws: Draws, seed: int) -> pd.DataFrame:
    """Add to `rows` the fitted value, its 95% prediction band, its residual and its log score."""
    posterior = estimate.posterior
    expected = estimate.expansion.expected
    problem = posterior.problem
    data = posterior.data
    count = len(rows)
    likelihood = problem.likelihood
    noise = posterior.noise(draws.points)
    predicted = likelihood.draw(np.random.default_rng(seed), data, draws.expected, noise)
    lower, upper = np.quantile(predicted[:, :count], [0.025, 0.975], 0, method="inverted_cdf")
    residuals = likelihood.residuals(data, expected, posterior.noise(estimate.point))[:count]
    if any(path.startswith("drift.") for path in problem.effects.paths):
        # A drift follows each count closely, so what is left of it says nothing of the model.
        residuals[~rows["held_out"]] = _innovations(estimate, rows["end"].to_numpy())
    scores = np.full(count, np.nan)
    if rows["held_out"].any():
        densities = likelihood.log_densities(data, draws.expected, noise)[:, :count]
        scores = special.logsumexp(densities, 0) - np.log(len(densities))
    return rows.assign(
        fitted=expected[:count] * rows["tested"].fillna(1),
        band_lower=lower.astype(float),
        band_upper=upper.astype(float),
        residual=residuals,
        log_score=np.where(rows["held_out"], scores, np.nan),
    )


def holdout_scores(compared: pd.DataFrame) -> dict[str, float]:
    held = compared[compared["held_out"]]
    if held.empty:
        return {}
    return {
        "holdout_log_score": float(held["log_score"].mean()),
        "holdout_mean_absolute_error": float((held["count"] - held["fitted"]).abs().mean()),
        "holdout_within_band": float(
            held["count"].between(held["band_lower"], held["band_upper"]).mean()
        ),
    }


def _bias(fitted: pd.DataFrame) -> list[str]:
    """Warn of the worst year of a place, if its total is far from the fitted one, and not by chance."""
    counts = fitted[fitted["tested"].isna() & (fitted["end"] > fitted["start"])]
    counts = counts.assign(above=counts["residual"] > 0, rows=1)
    year = np.floor((counts["start"] + counts["end"]) / 2).rename("year")
    totals = counts.groupby(["series", "place", year])[
        ["count", "fitted", "residual", "above", "rows"]
    ].sum()
    totals = totals[totals[["count", "fitted"]].max(axis=1) >= 100]
    log_ratio = np.abs(np.log((totals["fitted"] + 1) / (totals["count"] + 1)))
    fewer = np.minimum(totals["above"], totals["rows"] - totals["above"])
    # Signs tell where a fitted dispersion has swallowed the bias, and sizes where rows are few.
    is_one_sided = stats.binom.cdf(fewer, totals["rows"], 0.5) < 0.005
    is_far = totals["residual"].abs() > 4 * np.sqrt(totals["rows"])
    log_ratio = log_ratio[(log_ratio > np.log(1.5)) & (is_one_sided | is_far)]
    if log_ratio.empty:
        return []
    _, place, when = log_ratio.idxmax()
    worst = totals.loc[log_ratio.idxmax()]
    prefix = "year " if when < 1000 else ""
    return [
        f"The fit misses the data: for {place or 'all places'} in {prefix}{when:.0f} "
        f"it has {worst['fitted']:,.0f} cases, against {worst['count']:,.0f}. Do not decide with it. Check "
        "the scenario's population and past interventions, or free other parameters."
    ]


def _overdispersion(informative: pd.DataFrame, poisson: list[str], unknowns: float) -> list[str]:
    """Warn if surveys, or the counts of the `poisson` series, scatter more than their family allows."""
    is_survey = informative["tested"].notna()
    is_poisson = ~is_survey & informative["series"].isin(poisson)
    concerns = []
    for rows, name, remedy in (
        (is_poisson, "counts", "Use the negative binomial likelihood."),
        (is_survey, "surveys", "The model does not match them."),
    ):
        residuals = informative["residual"][rows]
        freedom = max(len(residuals) - unknowns * len(residuals) / max(len(informative), 1), 1)
        ratio = float((residuals**2).sum()) / freedom
        if ratio > 1.3 and stats.chi2.sf(ratio * freedom, freedom) < 1e-3:
            concerns.append(
                f"The {name} are overdispersed: they vary {ratio:.3g} times as much as assumed, so the "
                f"intervals are too narrow. {remedy}"
            )
    return concerns


def _autocorrelation(informative: pd.DataFrame) -> list[str]:
    """Warn if each residual is correlated with the one before it, in its series and place."""
    ordered = informative.sort_values("start")
    previous = ordered.groupby(["series", "place"])["residual"].shift()
    pairs = previous.count()
    if pairs >= 20 and previous.std() > 0.3:
        correlation = ordered["residual"].corr(previous)
        if correlation > max(0.3, 3.3 / np.sqrt(pairs)):
            return [
                f"Each residual follows the one before (correlation {correlation:.2f}): the model misses a "
                "pattern in time, and the intervals are too narrow."
            ]
    return []


def misfit_concerns(compared: pd.DataFrame, problem: Problem, unknowns: float) -> list[str]:
    """Warn of residuals that break what the intervals assume. `unknowns` is how many were fitted."""
    groups = problem.likelihood.groups
    poisson = [group.series for group in groups if isinstance(group.family, Poisson)]
    measured = [group.series for group in groups if not group.family.is_of_counts]
    fitted = compared[~compared["held_out"]]
    concerns = _bias(in_years(fitted, problem.model._clock))
    is_measured = fitted["series"].isin(measured)
    is_level = (fitted["start"] == fitted["end"]) & fitted["tested"].isna() & ~is_measured
    for series in fitted["series"][is_level & (fitted["count"] % 1 != 0)].unique():
        concerns.append(
            f"The values of '{series}' are not whole, yet are fitted as counts of people, so the "
            "intervals mean little. Use the normal or lognormal likelihood."
        )
    # Pearson's statistic is unreliable where almost nothing is expected, unless it is seen.
    informative = fitted[(fitted["fitted"] >= 0.5) | (fitted["count"] >= 5) | is_measured]
    return (
        concerns + _overdispersion(informative, poisson, unknowns) + _autocorrelation(informative)
    )
