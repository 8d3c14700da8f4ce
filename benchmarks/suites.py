"""The suites of the recovery benchmark. A suite is a list of rows, and a row pools some cells."""

from dataclasses import dataclass

from systems import PAPER, Cell, collection

#: σdt, σp and the order of the differences in Fung 2025.
PAPER_SETTINGS = {"lorenz": (1e-3, 100, 6), "rossler": (5e-3, 50, 6), "van_der_pol": (1e-2, 10, 4)}
#: The lengths and noise levels of the coarse grids.
GRID_LENGTHS = {"lorenz": (4, 7, 10), "rossler": (15, 30), "van_der_pol": (6, 12)}
GRID_NOISE = (0.1, 0.25, 0.4)


@dataclass(frozen=True)
class Row:
    label: str
    cells: tuple[Cell, ...]
    seeds: int
    target: float | None = None


def cell(name, length, noise, twist=""):
    return Cell(PAPER[name], round(length / PAPER[name].step), noise, twist=twist)


def single(name, length, targets, twist="", seeds=50):
    return [
        Row(f"{name} T={length} {100 * noise:g}% {twist}".strip(), (cell(name, length, noise, twist),), seeds, target)
        for noise, target in targets.items()
    ]


def chaotic():
    systems = collection("chaotic").values()
    cells = [Cell(s, count, noise, "own") for s in systems for count in (500, 2000) for noise in (0.01, 0.05, 0.1, 0.2)]
    return [Row("chaotic systems", tuple(cells), 1, 0.95)]


def odebench():
    return [
        Row(
            "ODEBench polynomial 2%",
            tuple(Cell(s, 512, 0.02, "signal") for s in collection("odebench").values()),
            4,
            0.8,
        )
    ]


def grids():
    levels = dict.fromkeys(GRID_NOISE)
    return [row for name, lengths in GRID_LENGTHS.items() for n in lengths for row in single(name, n, levels, seeds=5)]


SUITES = {
    "lorenz": lambda: (
        single("lorenz", 10, {0.2: 1.0, 0.3: 0.98, 0.4: 0.85}) + single("lorenz", 5, {0.2: 0.9, 0.3: 0.55})
    ),
    "rossler": lambda: single("rossler", 30, {0.2: 1.0, 0.4: 0.9}),
    "van_der_pol": lambda: single("van_der_pol", 12, {0.2: 1.0, 0.4: 0.9}),
    "cubic": lambda: single("cubic", 10, {0.1: 0.8}),
    "chaotic": chaotic,
    "odebench": odebench,
    "process": lambda: single("lorenz", 10, {0.05: 0.9}, "process"),
    "outliers": lambda: single("lorenz", 10, {0.1: 0.9}, "outliers"),
    "sparse": lambda: single("lorenz", 10, {0.05: None}, "tenth") + single("lorenz", 10, {0.05: None}, "random"),
    "correlated": lambda: single("lorenz", 10, {0.05: None}, "correlated"),
    "grids": grids,
}
MAIN = [name for name in SUITES if name != "grids"]
QUICK = ["lorenz", "rossler", "van_der_pol", "cubic"]
