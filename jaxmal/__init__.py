"""Batched, differentiable ODE models for malaria elimination planning.

Importing jaxmal switches JAX to 64-bit numbers (``jax_enable_x64``), and changes nothing else.
"""

import importlib
import os
import sys

import lazy_loader

# Names load on first use, so that the command line can answer --help without JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

if "jax" in sys.modules:
    importlib.import_module("jaxmal.core")
else:
    os.environ["JAX_ENABLE_X64"] = "1"
