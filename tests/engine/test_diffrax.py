"""A model as a Diffrax term, and a Diffrax solver as a model's method."""

import diffrax
import jax
import numpy as np
import pytest
from toys import Decay, Dosed, Sis, logistic

import jaxmal as jm


def solved_by_hand(model, end, counters=False):
    field = jm.vector_field(model, counters)
    controller = diffrax.PIDController(1e-10, 1e-10, jump_ts=field.breakpoints)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        model.start,
        end,
        None,
        field.initial,
        stepsize_controller=controller,
        max_steps=10**5,
    )
    return {name: values[0] for name, values in solution.ys.items()}


@pytest.mark.slow
def test_the_vector_field_gives_the_papers_trajectory(paper):
    found, run = solved_by_hand(paper, 2020.0, counters=True), jm.solve(paper, [2020.0])
    assert set(found) == {*paper.compartments, "clinical", "treated", "doses", "nets", "tests"}
    for name, values in found.items():
        np.testing.assert_allclose(values, run[name][0], rtol=1e-6)
    assert jm.vector_field(paper).breakpoints.tolist() == [2018, 2018.75, 2019, 2020]


def test_the_vector_field_can_be_jitted():
    field = jm.vector_field(Decay())
    assert jax.jit(field)(1.1, field.initial, None) == {"A": -2500, "B": 2500}


@pytest.mark.slow
def test_gradients_pass_through_the_vector_field_and_its_breakpoints():
    slope = jax.grad(lambda lasts: solved_by_hand(Decay(lasts=lasts), 2.0)["A"])(0.001)
    assert slope == pytest.approx(-2000 * np.exp(-1.002), rel=1e-6)


def test_what_a_vector_field_cannot_hold_is_refused():
    with pytest.raises(jm.InputError, match=r"delays.*solver\.method"):
        jm.vector_field(jm.load("mpumalanga"))
    events = {"events": lambda self: {"round": jm.Transfer(1, "A", "B", 1)}}
    with pytest.raises(jm.InputError, match=r"events \(round\)"):
        jm.vector_field(type("Round", (Decay,), events)())
    with pytest.raises(jm.InputError, match="`initial`"):
        jm.vector_field(Decay())(0.0, Decay().initial(), None)


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.Dopri5(),
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in (
                "Bosh3",
                diffrax.Kvaerno5(),
                "KenCarp4",
                diffrax.HalfSolver(diffrax.Bosh3()),
            )
        ),
    ],
)
def test_any_solver_is_a_method(solver):
    model = Sis().set({"solver.method": solver})
    result = jm.sweep(model, {"beta": [5, 6]})
    np.testing.assert_allclose(result["prevalence"], logistic(3, np.array([5, 6])), rtol=1e-5)


def test_a_solver_is_stored_by_its_name():
    text = jm.to_toml(Sis(solver_method=diffrax.Dopri8()))
    assert jm.from_toml(text).get("solver.method") == "Dopri8"


def test_the_results_of_a_users_solver_are_checked():
    usual = Sis(solver_method=diffrax.Euler())
    assert jm.evaluate(usual, "prevalence") == pytest.approx(logistic(3), rel=1e-4)
    with pytest.warns(jm.ResultWarning, match="steps are halved"):
        assert np.isnan(jm.evaluate(usual.set({"solver.tolerance": 1e-7}), "prevalence"))
    loose = Sis(solver_method="Euler", solver_tolerance=0.01)
    assert 1e-5 < abs(jm.evaluate(loose, "prevalence") / logistic(3) - 1) < 0.01


@pytest.mark.slow
def test_derivatives_by_a_users_solver():
    slope = jax.grad(lambda c: jm.evaluate(Dosed(coverage=c, solver_method=diffrax.Dopri5()), "A"))
    assert slope(0.95) == pytest.approx(-1000, rel=1e-5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("dopri5", "Did you mean 'Dopri5'"),
        (diffrax.Tsit5, r"Tsit5\(\)"),
        (diffrax.ShARK(), "ordinary"),
    ],
)
def test_what_is_no_solver_is_refused(given, message):
    with pytest.raises(jm.InputError, match=message):
        Sis().set({"solver.method": given})
