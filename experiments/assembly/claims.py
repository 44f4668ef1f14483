"""The claims of Tun et al. 2021, beside what the preset assembly-2021 gives."""

import jaxmal as jm

paper = jm.load("assembly-2021")


def scenario(connectedness: float, first: float, second: float, biting: float) -> jm.Model:
    values = {"connectedness": connectedness, "mda.coverage": [first, second]}
    return paper.set({**values, "biting_rate.patch2": biting})


def needed(connectedness: float, first: float, biting: float) -> str:
    model = scenario(connectedness, first, 0, biting)
    return (
        f"{jm.threshold(model, 'mda.coverage.patch2', 'incidence.patch2')['threshold'].item():.2%}"
    )


def incidence(*values: float) -> str:
    return " and ".join(f"{each:.4f}" for each in jm.evaluate(scenario(*values), "incidence"))


beside = {
    "connectedness": "0:1:101",
    "mda.coverage.patch2": "0:0.99:100",
    "mda.coverage.patch1": [0.8, 0.9],
}
hotspot = jm.sweep(scenario(0, 0.8, 0, 12), beside)["incidence.patch1"]
year = jm.simulate(scenario(0, 0, 0, 12), [2017, 2018]).isel(time=1)
cases = 1000 * year["clinical"] / year["population"]

print("| the paper | computed |\n|---|---|")
for claim, computed in {
    "An isolated patch needs 78%": needed(0, 0.8, 16),
    "An isolated non-hotspot needs 5%": needed(0, 0.8, 12),
    "The higher patch needs almost 100%": needed(0, 0.8, 20),
    "3d: 94% in patch 2 rescues patch 1 at 70%": "incidence " + incidence(1, 0.7, 0.94, 16),
    "3g: at 60% connectedness, 30% clears both": "incidence " + incidence(0.6, 0.7, 0.3, 12),
    "3h, i: the hotspot always eliminates": f"incidence {float(hotspot.max()):.4f} at most",
    "3i: a plateau, then a slight fall": ", ".join(needed(c / 5, 0.9, 12) for c in range(6)),
    "Parker's village fails in both parts": "incidence " + incidence(1, 0.8, 0.64, 16),
    "The non-hotspot's incidence is 25% lower": f"{1 - float(cases[1] / cases[0]):.0%} lower in 2017",
    "Table 1: 70% over three rounds is 33% a round": f"{1 - (1 - 0.7) ** (1 / 3):.1%}",
}.items():
    print(f"| {claim} | {computed} |")
