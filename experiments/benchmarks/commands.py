"""Commands as whole processes, the first time and again with other values, beside a bare import.

Arguments choose commands by their first words.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import command, header, row, whole_process, with_cache

import jaxmal as jm

OUTCOME = "--outcome incidence.patch1"
#: Each command, and what its later runs set.
COMMANDS = {
    "simulate assembly": "connectedness=0.3",
    f"threshold assembly --solve-for mda.coverage {OUTCOME}": "connectedness=0.3",
    f"sensitivity assembly {OUTCOME}": "connectedness=0.3",
    "simulate mpumalanga": "beta.maputo=30",
    "simulate imperial": "eir=20",
    "fit assembly --data counts.csv --free biting_rate season.peak": "immunity_loss=0.6",
    "sensitivity griffin --outcome incidence": "eir=20",
    "show assembly": "",
}

header("command", "first run, s", "its peak GB", "later, s", "in imports")
with tempfile.TemporaryDirectory() as scratch:
    run = jm.simulate(jm.load("assembly"), 2015 + np.arange(37) / 12)
    counts = np.random.default_rng(0).poisson(run["treated"].sel(patch="patch2")[1:])
    rows = (f"{2015 + k // 12}-{k % 12 + 1:02},patch2,{count}\n" for k, count in enumerate(counts))
    Path(scratch, "counts.csv").write_text("month,place,cases\n" + "".join(rows))
    options = {"env": with_cache(scratch), "cwd": scratch}
    for words, change in COMMANDS.items():
        if not words.startswith(tuple(sys.argv[1:]) or ""):
            continue
        first, memory = command(*words.split(), **options)
        later = words.split() + ["--set", change] * bool(change)
        # In turn, so that both meet the same load on the machine.
        pairs = [
            (
                command(*later, **options)[0],
                whole_process("import jax, xarray, matplotlib.figure")[0],
            )
            for _ in range(1 if first > 20 else 2)
        ]
        seconds, bare = map(min, zip(*pairs, strict=True))
        row(words, first, memory, seconds, seconds / bare)
