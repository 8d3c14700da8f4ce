"""Are the drift and the diffusion of a random law found by the default call?

    python benchmarks/random_laws.py FOLDER [--seeds 1] [--first 0] [--systems NAME ...]

Each system of `random_systems.py` gives 4,000 rows at two sampling steps, under measurement noise of 0, 10 and 50% of
each column's spread. A rate is never measured, and the order is not given. The records and the answers are kept in
FOLDER, so that a run can be resumed. `peer_sfi.py` adds the peer's answers there, and the table then holds them too.
"""

from __future__ import annotations

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp
from random_systems import ROWS, SYSTEMS, RandomSystem

import odr_pyomo as odr

NOISES, STRIDES = (0.0, 0.1, 0.5), (1, 3)


def true_terms(system: RandomSystem) -> dict[tuple[int, ...], float]:
    """The coefficient of each term, by the number of its equation and its powers."""
    sides = [side for state, side in system.drift.items() if side != f"{state}_dot"]
    symbols = sp.symbols(list(system.drift))
    return {(d, *p): float(c) for d, side in enumerate(sides) for p, c in sp.Poly(side, *symbols).terms()}


def judged(system: RandomSystem, answer: dict[str, Any], path: np.ndarray) -> dict[str, Any]:
    states, truth = list(system.drift), true_terms(system)
    if answer["states"] != states:
        return {"drift": False, "diffusion": False, "covered": []}
    symbols, free = sp.symbols(states), [s for s, side in system.drift.items() if side != f"{s}_dot"]
    terms = [(own, sp.sympify(own["term"])) for own in answer["terms"]]
    plain = all(term.is_polynomial(*symbols) and term.free_symbols <= {*symbols} for _, term in terms)
    found = {(free.index(t["state"]), *sp.Poly(term, *symbols).monoms()[0]): t for t, term in terms if plain}
    right = found.keys() == truth.keys()
    squares, true = system.function(answer["diffusion"])(path.T), system.function(system.diffusion)(path.T)
    errors = [np.sqrt(np.mean((a - b) ** 2) / np.mean(b**2)) for a, b in zip(squares, true, strict=True) if b.any()]
    covered = [abs(t["coefficient"] - truth[key]) < 1.96 * t["std"] for key, t in found.items() if right]
    return {"drift": right, "diffusion": bool(max(errors) < 0.25), "covered": covered}


def run(folder: Path, name: str, seed: int) -> None:
    system, paths = SYSTEMS[name], None
    for k, (noise, stride) in enumerate((noise, stride) for noise in NOISES for stride in STRIDES):
        stem = f"{name}-{noise}-{stride}-{seed}"
        if (folder / f"{stem}.json").exists():
            continue
        if paths is None:
            paths = system.paths(system.step, seed, len(NOISES) * len(STRIDES), ROWS * max(STRIDES))
        path, step = paths[k, ::stride][:ROWS], system.step * stride
        clean = path[:, : len(system.measured)]
        x = clean + noise * clean.std(axis=0) * np.random.default_rng([seed, k]).standard_normal(clean.shape)
        np.savez(folder / f"{stem}.npz", x=x, step=step, second=len(system.measured) < len(system.drift))
        started = time.process_time()
        result = odr.discover(odr.Trajectory(step * np.arange(ROWS), x, system.measured), workers=1)
        seconds, answer = time.process_time() - started, result.to_dict()
        own = {"system": name, "noise": noise, "seconds": seconds, "grade": answer["grade"]}
        own |= {"equations": answer["equations"], "g2": answer["diffusion"], **judged(system, answer, path)}
        (folder / f"{stem}.json").write_text(json.dumps(own))
        print(stem, f"{seconds:.1f} s", own["drift"], own["diffusion"], own["grade"], flush=True)


def report(folder: Path) -> None:
    runs = []
    for path in sorted(folder.glob("*[0-9].json")):
        runs.append(own := json.loads(path.read_text()))
        peer, truth = path.with_suffix(".sfi.json"), true_terms(SYSTEMS[own["system"]]).keys()
        settings = json.loads(peer.read_text()) if peer.exists() else {}
        own["peer"] = {setting: {*map(tuple, terms)} == truth for setting, terms in settings.items()}
    for noise in (*NOISES, None):
        some = [own for own in runs if noise in (None, own["noise"])]
        covered = [inside for own in some for inside in own["covered"]]
        print(
            f"noise {'any' if noise is None else noise}: {len(some)} runs, drift {sum(o['drift'] for o in some)}, "
            f"diffusion {sum(o['diffusion'] for o in some)}, covered {sum(covered)} of {len(covered)}"
        )
        for setting in sorted({setting for own in some for setting in own["peer"]}):
            both = [own for own in some if setting in own["peer"]]
            counts = sum(own["peer"][setting] for own in both), len(both), sum(own["drift"] for own in both)
            print("    SFI, {}: {} of {}, where ours has {}".format(setting, *counts))
    for name in dict.fromkeys(own["system"] for own in runs):
        seconds = [own["seconds"] for own in runs if own["system"] == name]
        print(f"{name}: median {np.median(seconds):.1f} s, longest {max(seconds):.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--systems", nargs="*", default=list(SYSTEMS))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for seed in range(arguments.first, arguments.first + arguments.seeds):
        for name in arguments.systems:
            run(arguments.folder, name, seed)
    report(arguments.folder)
