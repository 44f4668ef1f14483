"""The GPU back end, forced on whatever device is here, and the CPU back end, against the plain one."""

import warnings

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from engine.test_delays import Delayed
from engine.test_events import Outbreak, Round
from inference.test_fit import FREE, counts
from toys import Decay, Explosive, Sis

import jaxmal as jm
from jaxmal.batches.gradients import batch_gradients
from jaxmal.engine.backends import executables, gpu
from jaxmal.engine.backends.kernel import Kernel
from jaxmal.engine.methods import LARGE_STATE
from jaxmal.tracing.jaxprs import operations

OUTCOME = "incidence.patch2"
slow = pytest.mark.slow


class Counted(Sis):
    """Outcomes that are summed on the way, and with `peak` one that needs every row."""

    peak: bool = jm.setting(False)

    def outcomes(self):
        yearly = jm.Incidence("treated", 1.0, 3.0, periods=4, yearly=True)
        own = {"early": jm.Level("I", 0.6), "yearly": yearly, "all": jm.Total("treated", 0.0, 3.0)}
        return own | {"peak": Peak()} if self.peak else own


class Peak(jm.Outcome):
    def times(self):
        return 1.0, 2.0, 3.0

    def read(self, run):
        return run.per_patch("I").max(0)


class Overdrawn(Decay):
    def flows(self, y, now):
        return [jm.Flow(None, "A", -1000 * self.rate), jm.Flow("A", "B", 0.0, count="moved")]


@pytest.fixture(autouse=True)
def sharing_however_little_it_saves(monkeypatch):
    monkeypatch.setattr("jaxmal.batches.sweeping._WORTH_A_SECOND_KERNEL", 0)


def swept(model, grid):
    return lambda: jm.sweep(model if isinstance(model, jm.Model) else jm.load(model), grid)


CASES = [
    pytest.param(swept(Counted(), {"beta": [5, 6, 9]}), id="tallies"),
    pytest.param(
        swept(Round(), {"when": [-1, 0, 0.5, 2], "share": [0.6, 1.1]}), id="invalid", marks=slow
    ),
    pytest.param(swept(Decay(patches=("a", "b")), {"boost.b": "0:3:70"}), id="shared", marks=slow),
    pytest.param(swept(Counted(peak=True), {"beta": [5, 6, 9]}), id="rows", marks=slow),
    pytest.param(swept(Explosive(), {"rate": [0.5, 0.97, 2]}), id="retries", marks=slow),
    pytest.param(swept(Overdrawn(), {"rate": [0.2, 0.8]}), id="negative", marks=slow),
    pytest.param(swept(Delayed(), {"delay": [0.13, 0.3, 0.5]}), id="delays", marks=slow),
    pytest.param(swept(Outbreak(), {"level": [3, 5, 1e6]}), id="triggers", marks=slow),
    pytest.param(swept("assembly", {"connectedness": "0:1:5"}), id="assembly", marks=slow),
    pytest.param(
        swept(Counted(patches=tuple(map(str, range(30)))), {"beta": [5, 9]}), id="large", marks=slow
    ),
    pytest.param(
        lambda: jm.threshold(
            Decay(),
            "boost",
            "A",
            300,
            vary={"opens": [0.5, 1, 1.9], "rate": [0.5, 0.7]},
            gradient="lasts",
        ),
        id="thresholds",
        marks=slow,
    ),
    pytest.param(lambda: jm.sensitivity(Sis(), "prevalence"), id="one model", marks=slow),
    pytest.param(
        lambda: jm.simulate_stochastic(Round(people=50), 70, seed=1), id="stochastic", marks=slow
    ),
]


def assert_as_plain(run, monkeypatch, assert_close):
    results = {}
    for name in ("plain", "cpu", "gpu"):
        monkeypatch.setenv("JAXMAL_BACKEND", name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jm.ResultWarning)
            results[name] = run()
    assert_close(results["cpu"], results["plain"])
    assert_close(results["gpu"], results["plain"])


def to_rounding(found, expected):
    xr.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("run", CASES)
def test_the_same_numbers_and_statuses(run, monkeypatch):
    assert_as_plain(run, monkeypatch, to_rounding)


@slow
def test_the_same_fit(monkeypatch):
    assert_as_plain(
        lambda: jm.fit(Sis(), counts(0), FREE).estimates.values,
        monkeypatch,
        lambda found, expected: np.testing.assert_allclose(found, expected, rtol=1e-5),
    )


def test_a_back_end_that_does_not_exist(monkeypatch):
    monkeypatch.setenv("JAXMAL_BACKEND", "cuda")
    with pytest.raises(jm.InputError, match="JAXMAL_BACKEND is 'cuda'"):
        jm.sweep(Decay(), {"rate": [0.2, 0.4]})


def kernels_of(run, monkeypatch):
    """Each kernel of a solve that `run` calls, and its arguments. Its results are all zero."""
    called, call = [], Kernel.__call__

    def note(kernel, *arguments, **options):
        jitted = executables.jitted(kernel.program, gpu)
        if not any(
            "scan" in str(e.primitive) for e in operations(jitted.trace(*arguments).jaxpr.eqns)
        ):
            return call(kernel, *arguments, **options)
        called.append((jitted, arguments))
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jitted.eval_shape(*arguments))

    monkeypatch.setenv("JAXMAL_BACKEND", "gpu")
    monkeypatch.setattr(Kernel, "__call__", note)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        run()
    assert called
    return called


def loops(jitted, arguments):
    found = operations(jitted.trace(*arguments).jaxpr.eqns)
    return [each for each in found if each.primitive.name in ("scan", "while", "cond")]


def test_a_sweep_has_loops_of_known_length_over_vectors_of_points(monkeypatch):
    grid = {"rate": "0:1:5", "boost": "0:3:200"}
    history, rest = kernels_of(swept(Decay(patches=("a", "b")), grid), monkeypatch)
    for (jitted, arguments), width in ((history, 64), (rest, 1024)):
        found = loops(jitted, arguments)
        legs, steps = found
        assert (legs.primitive.name, legs.params["length"], steps.primitive.name) == (
            "scan",
            3,
            "scan",
        )
        shapes = {x.aval.shape for x in steps.outvars}
        assert {shape for shape in shapes if width in shape} == {(width,)}


def test_a_short_sweep_compiles_no_kernel_for_its_history(monkeypatch):
    monkeypatch.undo()
    grid = {"rate": "0:1:5", "boost": "0:3:200"}
    assert len(kernels_of(swept(Decay(patches=("a", "b")), grid), monkeypatch)) == 1


@slow
def test_a_large_model_has_the_same_numbers_and_loops_of_known_length(monkeypatch):
    run = swept(Decay(patches=tuple(f"p{k}" for k in range(LARGE_STATE))), {"rate": [0.2, 0.4]})
    assert_as_plain(run, monkeypatch, to_rounding)
    for jitted, arguments in kernels_of(run, monkeypatch):
        assert {each.primitive.name for each in loops(jitted, arguments)} == {"scan"}


@slow
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_kernels_lower_for_cuda_with_no_callback_and_no_wait_in_a_solve(precision, monkeypatch):
    model, grid = Decay().set({"solver.precision": precision}), {"rate": [0.2, 0.4]}

    def run():
        jm.sweep(model, grid)
        jm.threshold(model, "boost", "A", 300, vary=grid)
        batch_gradients(model, ("rate",), np.ones((2, 1)), "A", ("boost",))

    waits = []
    for jitted, arguments in kernels_of(run, monkeypatch):
        text = jax.export.export(jitted, platforms=["cuda"])(*arguments).mlir_module()
        assert not any(word in text for word in ("custom_call", "infeed", "outfeed", "xla_cpu"))
        assert ("<64xf32>" in text) == (precision == "float32")
        waits.append(sum(each.primitive.name != "scan" for each in loops(jitted, arguments)))
    # The search for a threshold asks after each solve whether it is done.
    assert waits == [0, 1, 0]


def test_a_fit_sends_all_its_starts_in_one_call(monkeypatch):
    class Seen(Exception):
        pass

    def stop(_, *arguments, **options):
        if len(arguments) == 1:
            return {}  # The model's conditions, of which it has none.
        raise Seen(arguments[-1].shape[-1])

    monkeypatch.setenv("JAXMAL_BACKEND", "gpu")
    monkeypatch.setattr(Kernel, "__call__", stop)
    with pytest.raises(Seen, match=r"^256$"):  # A point for each start and parameter.
        jm.fit(Sis(), pd.DataFrame(counts(0)), FREE, starts=100)


def test_a_retry_is_as_wide_as_the_points_that_are_left(monkeypatch):
    widths = []

    def all_but_three(kernel, *arguments, **options):
        if len(arguments) == 1:
            return {}
        widths.append(width := arguments[-1].shape[-1])
        failed = (np.arange(width) < 3) & (len(widths) == 1)
        return np.zeros((0, width)), np.ones((1, width)), failed.astype(int)

    monkeypatch.setenv("JAXMAL_BACKEND", "gpu")
    monkeypatch.setattr(Kernel, "__call__", all_but_three)
    jm.sweep(Explosive(), {"rate": "0:0.5:1000"})
    assert widths == [1024, 64]


def test_a_users_matrix_product_keeps_its_digits_in_float32(monkeypatch):
    class Mixed(Sis):
        def flows(self, y, now):
            met = jnp.full((40, 40), 1 / 40, y.I.dtype) @ (y.I / y.population)
            return [jm.Flow("S", "I", self.beta * met)]

    monkeypatch.setenv("JAXMAL_BACKEND", "gpu")
    model = Mixed(patches=tuple(f"p{k}" for k in range(40))).set({"solver.precision": "float32"})
    ((jitted, arguments),) = kernels_of(swept(model, {"beta": [1, 2]}), monkeypatch)
    lines = jitted.lower(*arguments).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line and "f32" in line]
    assert {"precision = [HIGHEST, HIGHEST]" in line for line in products} == {True}
