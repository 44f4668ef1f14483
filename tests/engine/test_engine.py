"""Properties of the solver and of batches, on seeded random points and on closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from toys import Decay, Explosive, Sis, logistic

import jaxmal as jm
from jaxmal.batches.sharing import find_sharing
from jaxmal.batches.sweeping import solve_batch
from jaxmal.engine.check import integrator_of
from jaxmal.engine.methods import fallback_methods, runge_kutta
from jaxmal.engine.readouts import Outcomes, Trajectory

RANGES = {
    "connectedness": (0, 1),
    "biting_rate.patch1": (5, 30),
    "biting_rate.patch2": (5, 30),
    "population.patch1": (200, 9000),
    "population.patch2": (200, 9000),
    "mda.coverage.patch1": (0, 0.99),
    "mda.coverage.patch2": (0, 0.99),
    "mda.start.patch1": (2017, 2019.9),
    "mda.start.patch2": (2017, 2019.9),
}


def numbers(result):
    return result.drop_vars("status").to_dataarray().values


@pytest.fixture(scope="module")
def points():
    random = np.random.default_rng(1)
    return pd.DataFrame({path: random.uniform(*ends, 150) for path, ends in RANGES.items()})


@pytest.fixture(scope="module")
def batch(assembly, points):
    return jm.sweep(assembly, points=points)


@pytest.mark.slow
def test_people_are_conserved_and_never_negative(assembly, points):
    for _, point in points[:8].iterrows():
        model = assembly.set({**point, "screening.coverage": 0})
        run = jm.simulate(model)
        np.testing.assert_allclose(run.population / model.get("population"), 1, rtol=1e-11)
        assert run.to_dataarray().min() >= 0


def test_swapping_patches_swaps_results(assembly, points, batch):
    swap = str.maketrans("12", "21")
    swapped = points.rename(columns=lambda path: path.translate(swap))[points.columns]
    result = jm.sweep(assembly, points=swapped)
    for name in assembly.outcome_names():
        np.testing.assert_allclose(result[name], batch[name.translate(swap)], rtol=1e-10)


def test_batch_equals_single_solves(assembly, points, batch):
    compared = 0
    for row, point in points[:12].iterrows():
        single = np.array(list(jax.jit(jm.evaluate)(assembly.set(dict(point))).values()))
        single = single[np.argsort(np.argsort(assembly.outcome_names()))]
        # A point that the batch had to refine is NaN alone.
        if np.isfinite(single).all():
            np.testing.assert_allclose(numbers(batch)[:, row], single, rtol=1e-10)
            compared += 1
    assert compared >= 10


@pytest.mark.slow
def test_fixed_steps_are_within_tolerance_of_adaptive_ones(assembly, points, batch):
    exact = jm.sweep(assembly.set({"solver.method": "adaptive"}), points=points)
    np.testing.assert_allclose(numbers(batch), numbers(exact), rtol=1e-4)


@pytest.mark.slow
def test_chunk_size_and_worker_count_change_nothing(assembly, points, batch):
    for options in ({"devices": 1}, {"devices": 3}, {"chunk_size": 7}):
        result = jm.sweep(assembly, points=points, **options)
        np.testing.assert_allclose(numbers(result), numbers(batch), rtol=1e-11)


@pytest.mark.parametrize(
    ("paths", "until", "histories"),
    [
        (("connectedness", "mda.coverage.patch2"), 2018.75, 5),
        (("nets.coverage", "mda.coverage"), 2018.75, 5),
        (("nets.coverage", "screening.coverage"), 2018.0, 1),
        (("nets.baseline", "mda.duration"), 2018.75, 5),
        (("nets.baseline", "connectedness"), None, None),
        (("treatment.failure", "initial_prevalence"), None, None),
    ],
)
def test_what_is_shared(assembly, paths, until, histories):
    axis = np.linspace(0.1, 0.9, 5)
    values = np.stack(np.meshgrid(axis, np.linspace(0.1, 0.9, 40), indexing="ij"), -1)
    how = Outcomes(("incidence.patch1",)), next(fallback_methods(assembly))
    sharing, found = find_sharing(assembly, paths, values.reshape(-1, 2), *how), (None, None)
    if sharing:
        following = integrator_of(assembly, *how).mesh.interval(jnp.asarray(sharing.intervals))
        found = following.begin, sharing.history.max() + 1
    assert found == (until, histories)


@pytest.mark.parametrize(
    "vary",
    [
        {"connectedness": "0:1:70", "nets.coverage": [0.1, 0.9], "mda.coverage.patch2": "0:0.9:3"},
        {"biting_rate": [12, 18], "mda.start.patch1": "2016.01:2019.5:9"},
    ],
)
def test_shared_history_equals_unshared(assembly, vary):
    shared, unshared = (jm.sweep(assembly, vary, share_history=each) for each in (True, False))
    np.testing.assert_allclose(numbers(shared), numbers(unshared), rtol=1e-12)


def test_a_parameter_that_also_acts_directly_is_not_shared():
    class Leaky(Decay):
        def flows(self, y, now):
            return [jm.Flow("A", "B", 0.1 * self.boost + now.pulse, count="moved")]

    boosts = np.linspace(0, 4, 9)
    result = jm.sweep(Leaky(), {"boost": boosts})
    np.testing.assert_allclose(result["A"], 1000 * np.exp(-0.45 * boosts), rtol=1e-7)


@pytest.mark.slow
def test_a_rate_20_times_higher_is_still_right(assembly):
    vary = {"recovery.clinical": 365 / 3 * np.array([1, 1.4, 2, 5, 20])}
    exact = jm.sweep(assembly.set({"solver.method": "adaptive"}), vary)
    np.testing.assert_allclose(numbers(jm.sweep(assembly, vary)), numbers(exact), rtol=1e-4)
    pure = jm.evaluate(assembly.set({"recovery.clinical": 365 / 3 * 20}), "incidence.patch1")
    assert pure == pytest.approx(exact["incidence.patch1"].values[-1], rel=1e-4)


@pytest.mark.slow
def test_a_very_stiff_point_falls_back_to_the_implicit_solver():
    result = jm.sweep(Sis(recovery=2e4), {"beta": [3e4, 4e4]})
    np.testing.assert_allclose(result["prevalence"], [1 / 3, 1 / 2], rtol=1e-6)


@pytest.mark.slow
def test_a_point_that_blows_up_is_marked_and_spoils_no_other():
    with pytest.warns(jm.ResultWarning, match="1 of 3 points failed"):
        result = jm.sweep(Explosive(), {"rate": [0.2, 3.0, 0.5]})
    assert result["status"].values.tolist() == ["ok", "failed", "ok"]
    np.testing.assert_allclose(result["X"], [1.25, np.nan, 2], rtol=1e-6)
    with pytest.raises(jm.SolveError, match="No method"):
        jm.simulate(Explosive(rate=3))


def test_a_failed_point_does_not_spoil_a_shared_gradient():
    def total(scale):
        one = lambda rate: jm.evaluate(Explosive().set({"rate": rate, "scale": scale}), "X")  # noqa: E731
        return jnp.nansum(jax.vmap(one)(jnp.array([0.5, 3.0, jnp.nan, -1.0])))

    assert jax.grad(total)(1.0) == pytest.approx(0.5 / 0.25, rel=1e-6)


@pytest.mark.slow
def test_a_point_that_breaks_a_constraint_is_invalid(assembly):
    with pytest.warns(jm.ResultWarning):
        result = jm.sweep(assembly, {"treatment.protection_days": [10, 30]})
    assert result["status"].values.tolist() == ["invalid", "ok"]


@pytest.mark.parametrize("method", ["fixed", "adaptive", "stiff"])
def test_trajectory_matches_the_logistic_curve(method):
    run = jm.simulate(Sis().set({"solver.method": method}))
    np.testing.assert_allclose(run.prevalence, logistic(run.time.values), rtol=1e-6)


def test_a_pulse_far_shorter_than_a_step_is_not_skipped():
    model = Decay(opens=0.5031, lasts=1e-5, boost=1e4)
    assert jm.evaluate(model, "A") == pytest.approx(1000 * np.exp(-1.1), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fixed", "adaptive"])
def test_start_times_that_coincide_have_their_own_derivatives(method):
    model = Decay(patches=("a", "b"), boost=[2.0, 4.0]).set({"solver.method": method})
    moved = lambda opens: jm.evaluate(model.set({"opens": opens}), "moved")  # noqa: E731
    boost = np.array([2.0, 4.0])
    expected = np.diag(-1000 * boost * np.exp(-0.5625 - 0.125 * boost))
    for differentiate in (jax.jacrev, jax.jacfwd)[: 2 if method == "fixed" else 1]:
        np.testing.assert_allclose(
            differentiate(moved)(jnp.ones(2)), expected, atol=1e-6 * np.abs(expected).max()
        )


@pytest.mark.slow
def test_second_derivatives():
    left = lambda rate: jm.evaluate(Decay().set({"rate": rate}), "A")  # noqa: E731
    assert jax.hessian(left)(0.5) == pytest.approx(4000 * np.exp(-1.5), rel=1e-6)


@pytest.mark.slow
def test_the_stepper_is_of_fourth_order():
    def error(step):
        y = jnp.array(1.0)
        for t in np.arange(0, 2, step):
            y = runge_kutta(lambda t, y, _: jnp.cos(t) * y, jnp.sum, jnp.array([t, t + step]), y)[0]
        return abs(y - np.exp(np.sin(2)))

    assert error(1 / 16) / error(1 / 32) == pytest.approx(16, rel=0.15)


def test_changing_a_value_does_not_recompile(assembly, points, batch):
    compiled = []

    def listen(event, *_, **__):
        compiled.append(event.endswith("backend_compile_duration"))

    # It stays registered, since JAX 0.7.2 has no way to remove it.
    jax.monitoring.register_event_duration_secs_listener(listen)
    changed = assembly.set({"immunity_loss": 0.7, "scale_up.start": 2017.5})
    jm.sweep(changed, points=points[:3] * 0.9999)
    assert not any(compiled)
    jm.sweep(Sis(patches=("new", "to", "it")), {"beta": [5]})
    assert any(compiled)


@pytest.mark.slow
def test_points_whose_switches_differ_save_the_same_rows_as_single_solves():
    model, times = Decay(patches=("a", "b")), tuple(np.linspace(0, 2, 201))
    opens = np.random.default_rng(0).uniform(-0.5, 2.2, (9, 2))
    batch, _ = solve_batch(model, ("opens.a", "opens.b"), opens, Trajectory(times, ("moved",)))
    for row, own in zip(batch, opens, strict=True):
        single = jm.solve(model.set({"opens": own}), times)
        np.testing.assert_allclose(
            row, np.concatenate([single[k].ravel() for k in sorted(single)]), 1e-9
        )
