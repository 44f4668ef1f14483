"""Thirty million points through a store, and the error of float32 on the paper's study."""

import tempfile

import numpy as np
from timing import command, header, row

import jaxmal as jm

paper = jm.load("assembly-2021")
double, single = (
    jm.sweep(paper.set({"solver.precision": each}), outcomes="incidence")
    for each in ("float64", "float32")
)
header("float32 against float64", "median error", "largest error", "cells that change colour")
double, single = (each.drop_vars("status").to_dataarray().values for each in (double, single))
error = np.abs(single / double - 1)
row(
    "303,000 points",
    np.median(error),
    error.max(),
    int(((single < 1) != (double < 1)).any(0).sum()),
)

with tempfile.TemporaryDirectory() as scratch:
    axes = [
        "connectedness=0:1:100",
        "mda.coverage.patch2=0:0.99:1000",
        "mda.coverage.patch1=0:0.9:300",
    ]
    header("jaxmal sweep, eight outcomes", "seconds", "peak GB")
    row(
        "30,000,000 points",
        *command("sweep", "assembly-2021", *(f"--vary={axis}" for axis in axes), "--out", scratch),
    )
