"""The drift after a fit's data, whose size is uncertain. The counts are synthetic."""

import itertools

import numpy as np
import pytest
from inference.problems import periods

import jaxmal as jm
from jaxmal.inference import future
from jaxmal.inference.conclusion import as_table
from jaxmal.inference.draws import checked_draws

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxmal.ResultWarning")]
EDGES = 2020 + np.arange(49) / 12


def drift_by_month(findings, draws):
    """The drift's knots, with a column for each time."""
    times = findings.problem.model.get("drift.contact_rate").times
    return as_table(findings.problem, draws.points).filter(like="drift.").set_axis(times, axis=1)


def test_the_future_is_drawn_at_uncertain_sizes_and_the_past_is_kept(monkeypatch):
    random = np.random.default_rng(0)
    means = 200 * np.exp(random.normal(0, 0.1, 48).cumsum())
    data = periods(EDGES, random.poisson(means), population=1e5)
    district = jm.load("district").set(start=2018, end=2025)
    fit = jm.fit(district, data, drift="contact_rate", holdout=2023)
    findings = fit._findings
    plain = checked_draws(findings.predictor, findings.mode, 4096, 0)

    def drawn_again():
        return future.with_uncertain_sizes(plain, findings.predictor, findings.mode, 0)

    before = drift_by_month(findings, plain)
    after = drift_by_month(findings, drawn_again())
    np.testing.assert_allclose(after.loc[:, :2023], before.loc[:, :2023], atol=1e-9)
    assert after.iloc[:, -1].std() > 1.1 * before.iloc[:, -1].std()
    # A mixture of normals has heavier tails than one.
    assert after.iloc[:, -1].kurt() > before.iloc[:, -1].kurt() + 0.3

    # The rows that were held out follow each draw's own future.
    first = fit.model.set(dict(as_table(findings.problem, findings.draws.points[:1]).iloc[0]))
    treated = jm.simulate(first, EDGES, bands=False)["treated"].values[1:, 0]
    np.testing.assert_allclose(findings.draws.expected[0], treated, rtol=1e-3)

    # At the fitted sizes, the conditional normal has to agree with the checked draws.
    fitted_priors = itertools.repeat(findings.mode.posterior.prior, future._SETS_OF_SIZES)
    monkeypatch.setattr(future, "_drawn_priors", lambda *_: fitted_priors)
    same = drift_by_month(findings, drawn_again())
    assert not np.allclose(same.iloc[:, -1], before.iloc[:, -1])
    np.testing.assert_allclose(same.std(), before.std(), rtol=0.1)
    np.testing.assert_allclose(same.mean(), before.mean(), atol=0.15 * before.std().max())
