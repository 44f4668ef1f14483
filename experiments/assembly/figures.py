"""Figures 2 to 4 of Tun et al. 2021, and Figures 3 and 4 of its supplement."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxmal as jm

out = Path(sys.argv[1] if len(sys.argv) > 1 else "results/assembly")
out.mkdir(parents=True, exist_ok=True)
paper = jm.load("assembly-2021")
COVER_1, COVER_2, BITING = "mda.coverage.patch1", "mda.coverage.patch2", "biting_rate.patch2"
INTENSITIES = {
    20: ("higher", "x", "#D55E00"),
    16: ("identical", ".", "black"),
    12: ("lower", "o", "#0072B2"),
}
TENTHS = np.arange(10) / 10

further = {COVER_1: [0.7, 0.8, 0.9], BITING: list(INTENSITIES)}
grid = jm.sweep(paper, {"connectedness": "0:1:101", COVER_2: "0:0.99:100", **further})
boundaries = [
    jm.threshold(paper, COVER_2, f"incidence.{patch}", vary={"connectedness": "0:1:401", **further})
    for patch in ("patch1", "patch2")
]


def mapped(**chosen: list[float]) -> Figure:
    """The map of some panels, with the exact boundary of each patch over the grid."""
    figure = jm.plot(grid.sel(chosen))
    panels = [(cover, biting) for biting in chosen[BITING] for cover in chosen[COVER_1]]
    for (cover, biting), axes in zip(panels, figure.axes, strict=True):
        axes.set_autoscale_on(False)
        for boundary, dashes in zip(boundaries, ("--", "-"), strict=True):
            line = boundary.sel({COVER_1: cover, BITING: biting})
            found = line["threshold"].where(line["status"] == "found")
            axes.plot(line["connectedness"], found, dashes, color="black", linewidth=1)
        axes.set_title(f"patch 1 covered {cover:.0%}; biting {INTENSITIES[biting][0]}", fontsize=9)
    figure.suptitle(
        figure.get_suptitle() + "\nExact boundaries: patch 1 dashed, patch 2 solid",
        fontsize=9,
        y=0.995,
    )
    return figure


figure = mapped(**{COVER_1: [0.7], BITING: [12]})
regions = {
    "i": (0.35, 0.09),
    "ii": (0.92, 0.21),
    "iii": (0.75, 0.65),
    "iv": (0.12, 0.55),
    "v": (0.6, 0.005),
}
for name, place in regions.items():
    figure.axes[0].text(*place, name, style="italic", color="white" if name == "iii" else "black")
figure.savefig(out / "figure2.png")

figure = mapped(**further)
for letter, axes in zip("abcdefghi", figure.axes, strict=True):
    axes.set_title(f"{letter}. {axes.get_title()}", fontsize=9)
figure.savefig(out / "figure3.png")

figure = mapped(**{COVER_1: [0.8], BITING: [16]})
figure.axes[0].axhline(0.64, color="#D7191C", linestyle=":")
figure.axes[0].text(0.97, 0.58, "64%: the part with less MDA", ha="right", fontsize=9)
figure.savefig(out / "supplement_figure3.png")


def totals(model: jm.Model, patch: str, other: str) -> list[float]:
    """The total assembly effect in `patch`, at each tenth of coverage in the `other`."""
    question = f"mda.coverage.{patch}", f"incidence.{patch}"
    models = (model.set({f"mda.coverage.{other}": cover}) for cover in TENTHS)
    return [float(jm.assembly_effect(each, *question)["total"]) for each in models]


def effect_axes(figure: Figure, position: int, title: str, other: str) -> object:
    axes = figure.add_subplot(position, title=title, xlabel=f"MDA coverage in {other} (%)")
    axes.set_ylabel("total assembly effect (percentage points)")
    axes.axhline(0, color="0.7", linewidth=0.8)
    return axes


figure = Figure(figsize=(10, 4.2), layout="constrained")
print(
    "| connectedness | biting in patch 2 | "
    + " | ".join(f"{x:.0%}" for x in TENTHS[[0, 7, 8, 9]])
    + " |"
)
for position, (scale, title) in enumerate({0.5: "halved, as published", 1.0: "used whole"}.items()):
    axes = effect_axes(
        figure, 121 + position, f"Effect in patch 2: connectedness {title}", "patch 1"
    )
    for biting, (label, marker, colour) in INTENSITIES.items():
        effects = np.array(
            totals(paper.set({"connectedness_scale": scale, BITING: biting}), "patch2", "patch1")
        )
        axes.plot(
            100 * TENTHS, effects, marker=marker, color=colour, mfc="none", lw=0.6, label=label
        )
        print(
            f"| {title} | {label} | " + " | ".join(f"{x:.1f}" for x in effects[[0, 7, 8, 9]]) + " |"
        )
    axes.set_ylim(-58, 10)
axes.legend(title="biting in patch 2", loc="lower right")
figure.savefig(out / "figure4.png")

figure = Figure(figsize=(6.5, 4.2), layout="constrained")
axes = effect_axes(
    figure, 111, "A hotspot (biting 16) beside a non-hotspot (12)", "the other patch"
)
unequal = paper.set({BITING: 12})
axes.plot(
    100 * TENTHS, totals(unequal, "patch1", "patch2"), "^-", color="#E69F00", label="in the hotspot"
)
axes.plot(
    100 * TENTHS,
    totals(unequal, "patch2", "patch1"),
    "o-",
    color="#0072B2",
    label="in the non-hotspot",
)
axes.legend()
figure.savefig(out / "supplement_figure4.png")
