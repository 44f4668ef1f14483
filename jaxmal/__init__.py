"""Batched, differentiable ODE models for malaria elimination planning.

Importing jaxmal switches JAX to 64-bit numbers (``jax_enable_x64``), and changes nothing else.
"""

import importlib
import os
import sys
from typing import Any

from jaxmal.version import __version__

# Names load on first use, so that the command line can answer --help without JAX.
_MODULES = {
    "analysis.assembly_effect": ["assembly_effect"],
    "analysis.equilibrium": ["eir_from_prevalence", "equilibrium"],
    "analysis.global_sensitivity": ["global_sensitivity"],
    "analysis.optimise": ["optimise"],
    "analysis.sensitivity": ["sensitivity", "sensitivity_over_time"],
    "analysis.threshold": ["elimination_score", "threshold"],
    "analysis.simulate": ["simulate"],
    "analysis.replicates": ["bands", "simulate_stochastic"],
    "analysis.sweep": ["sweep"],
    "core.declarations": ["parameter", "setting"],
    "core.flows": ["Flow", "Lag"],
    "core.model": ["Campaign", "Model"],
    "core.outcomes": ["Incidence", "Level", "Outcome", "Total"],
    "core.scenario_text": ["to_toml"],
    "core.schedules": ["Pulse", "Ramp", "Schedule", "Season", "Steady", "Step"],
    "core.table": ["Table"],
    "engine.solve": ["evaluate", "solve"],
    "errors": ["InputError", "ResultWarning", "SolveError"],
    "io.cases": ["read_cases"],
    "inference.density": ["LogDensity"],
    "inference.fit": ["fit"],
    "inference.fitted": ["Fit"],
    "io.numeric_tables": ["read_matrix", "read_points"],
    "io.results": ["open_result", "save", "to_table"],
    "io.scenarios": ["from_toml", "load", "presets", "save_scenario"],
    "io.series": ["read_series"],
    "plots.dispatch": ["plot"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = ["__version__", *sorted(_HOMES)]

if "jax" in sys.modules:
    importlib.import_module("jaxmal.core")
else:
    os.environ["JAX_ENABLE_X64"] = "1"


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxmal' has no attribute '{name}'")
    globals()[name] = getattr(importlib.import_module(f"jaxmal.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
