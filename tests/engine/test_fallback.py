"""Whatever fails in the code that reads or rewrites jaxprs, plain JAX gives the same numbers."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from engine.test_delays import Delayed
from toys import Decay

import jaxmal as jm
from jaxmal.core import fallback
from jaxmal.engine import entry
from jaxmal.engine.backends import cpu, executables, kernel

BOOSTS = np.array([0.0, 1.0, 2.0])
SCALE = 1.0


def broken(*_, **__):
    raise KeyError("num_consts")


@pytest.fixture(autouse=True)
def as_in_a_new_process(monkeypatch):
    monkeypatch.setattr(fallback, "_WARNED", threading.Lock())
    monkeypatch.setenv("JAXMAL_CACHE", "off")
    monkeypatch.setattr(executables, "_IN_MEMORY", {})
    monkeypatch.setattr(entry, "_roughness_of_passed", {})
    monkeypatch.setattr(kernel, "_kernel", kernel.Kernel)


@pytest.mark.parametrize("failure", ["import", "trace", "compile", "cache"])
def test_a_failure_of_the_tuned_form_gives_one_warning_and_the_right_numbers(failure, monkeypatch):
    if failure == "import":
        monkeypatch.setitem(sys.modules, cpu.__name__, None)
    elif failure == "trace":
        monkeypatch.setattr("jaxmal.engine.backends.batch_last.interpret", broken)
    elif failure == "compile":
        monkeypatch.setitem(cpu._OPTIONS, "xla_cpu_no_such_option", True)
    else:
        monkeypatch.setattr("jaxmal.engine.backends.saving.load_traced", broken)
    with pytest.warns(UserWarning, match=f"JAX {jax.__version__}") as caught:
        result = jm.sweep(Decay(), {"boost": BOOSTS})
    assert len(caught) == 1
    np.testing.assert_allclose(result["A"], 1000 * np.exp(-1 - BOOSTS / 4), rtol=1e-6)


def test_a_fault_of_the_function_itself_is_raised_with_no_warning():
    with pytest.raises(KeyError, match="num_consts"):
        kernel.compiled(broken, Decay(), mapped=1)(np.ones(2))


class Scaled(Decay):
    def flows(self, y, now):
        return [jm.Flow("A", "B", SCALE * self.rate, count="moved")]


@pytest.mark.slow
def test_models_run_and_edits_are_seen_where_no_jaxpr_can_be_read(monkeypatch):
    delays = {"delay": [0.13, 0.3]}
    expected = jm.sweep(Delayed(), delays).drop_vars("status").to_dataarray()
    monkeypatch.setattr(jax, "make_jaxpr", broken)
    with pytest.warns(UserWarning, match="plain jax.jit"):
        found = jm.sweep(Delayed(), delays).drop_vars("status").to_dataarray()
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    for scale in (1.0, 2.0):
        monkeypatch.setitem(globals(), "SCALE", scale)
        assert jm.evaluate(Scaled(), "A") == pytest.approx(1000 * np.exp(-scale))


COMING = """
import warnings; warnings.simplefilter("error")
import jax, numpy as np, jaxmal as jm
from engine.test_backends import assert_tuned
from toys import Decay
try:
    left = jm.simulate(Decay())["A"].values[-1]
except jm.InputError as error:
    print(error)
else:
    np.testing.assert_allclose(left, 1000 * np.exp(-1.5), rtol=1e-6)
    slope = jm.sensitivity(Decay(), "A", "rate")["derivative"].item()
    np.testing.assert_allclose(slope, -2 * left, rtol=1e-5)
    assert_tuned("likelihood", jm.load("assembly"))
    print("right")
"""


@pytest.mark.slow
@pytest.mark.parametrize("switches", ["jax_scan3", "jax_remat3 jax_custom_jvp3 jax_custom_vjp3"])
def test_jaxs_coming_switches_give_right_numbers_or_a_refusal(switches):
    if not set(switches.split()) <= set(jax.config.values):
        pytest.skip("This JAX lacks them.")
    environment = os.environ | dict.fromkeys(switches.upper().split(), "1")
    options = {"cwd": Path(__file__).parents[1], "capture_output": True, "text": True}
    done = subprocess.run([sys.executable, "-c", COMING], env=environment, **options)
    allowed = ("right", "jax_scan3 is on") if "scan3" in switches else "right"
    assert done.stdout.startswith(allowed), done.stderr
