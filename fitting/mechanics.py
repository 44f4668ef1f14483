"""The falls that `programme` gives with its field factors at 1, by its number of bands and classes.

Usage: python fitting/mechanics.py
"""

import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from models.malariasimulation import PUBLISHED, falls

SIZES = {
    "6 bands, 2 classes": {"ages": [0, 0.25, 2, 5, 10, 20], "exposure_classes": 2},
    "6 bands, 3 classes": {"ages": [0, 0.25, 2, 5, 10, 20]},
    "9 bands, 3 classes": {},
    "16 bands, 5 classes": {
        "ages": [0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 7.5, 10, 15, 20, 30, 45, 60],
        "exposure_classes": 5,
    },
}
for size, settings in SIZES.items():
    misses = {name: falls(name, settings) - figures for name, (_, figures) in PUBLISHED.items()}
    print(
        size,
        {name: round(float(np.abs(miss).max()), 1) for name, miss in misses.items()},
        flush=True,
    )
