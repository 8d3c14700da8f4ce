"""How often are exactly the true terms found?

    python benchmarks/recovery.py --quick          # for daily work: ours alone, on ten seeds of the paper's systems
    python benchmarks/recovery.py                  # every suite but the grids, beside PySINDy
    python benchmarks/recovery.py grids --methods paper ours
    python benchmarks/recovery.py rossler --only 20% --methods tuned ours    # is a cell limited by its data?

Each finished run is appended to a file under --out, and the same command carries on from there. After a change
to the package, pass --fresh. Seeds from 1000 up are for choosing constants and tuning PySINDy: report others.
"""

import argparse
import json
from pathlib import Path

import joblib
import judge
import tables
from suites import MAIN, PAPER_SETTINGS, QUICK, SUITES

TUNING_SEED = 1000
#: The factors on the published σdt and σp that the method "tuned" chooses from, and its number of seeds.
PAPER_FACTORS, PAPER_SEEDS = ((1, 1), (0.2, 1), (5, 1), (1, 0.2)), 4


def peer_tuning(row):
    """For each system of a row, the records that PySINDy is tuned on: six seeds, or three of its cells."""
    by_system = {}
    for cell in row.cells:
        by_system.setdefault(cell.system.name, []).append(cell)
    count = 6 if len(by_system) == 1 else 3
    return {
        name: [(cells[(1 + 3 * n) % len(cells)], TUNING_SEED + n) for n in range(count)]
        for name, cells in by_system.items()
    }


def work(key, method, cell, seed, extra):
    if method in ("ours", "growing"):
        return key, judge.run(cell, seed, grow=method == "growing")
    if method in ("paper", "tuned"):
        (dynamics_std, coefficient_std, order), (a, b) = PAPER_SETTINGS[cell.system.name], extra or (1, 1)
        sigmas = {"noise": cell.std(None), "dynamics_std": a * dynamics_std, "coefficient_std": b * coefficient_std}
        return key, judge.run(cell, seed, method="paper", rule={"name": "central", "order": order}, **sigmas)
    import peer

    return key, {"setting": peer.tune(extra)} if method == "tuning" else peer.run(cell, seed, extra)


def complete(path, jobs, workers):
    """The results of `jobs`, by key. Those that `path` does not hold yet are run and appended."""
    done = {}
    for line in path.read_text().splitlines() if path.exists() else ():
        if line.endswith("}]"):  # a run that was killed may have left half a line
            done.update([json.loads(line)])
    todo = [job for job in jobs if job[0] not in done]
    with path.open("a") as file, joblib.parallel_config("loky", inner_max_num_threads=1):
        runs = joblib.Parallel(workers, return_as="generator_unordered")(joblib.delayed(work)(*job) for job in todo)
        for number, (key, result) in enumerate(runs, 1):
            line = json.dumps([key, result], default=lambda value: value.item())
            done.update([json.loads(line)])
            print("\n" + line, end="", file=file, flush=True)
            if number % 50 == 0:
                print(f"{path.stem}: {number} of {len(todo)}", flush=True)
    return done


def paper_tuning(row, path, workers):
    """The factors with which the paper's method recovers the most tuning seeds, and then has the least error."""
    (cell,), seeds = row.cells, range(TUNING_SEED, TUNING_SEED + PAPER_SEEDS)
    jobs = {f: [(f"{cell.name} {f} #{seed}", "tuned", cell, seed, f) for seed in seeds] for f in PAPER_FACTORS}
    done = complete(path, [job for own in jobs.values() for job in own], workers)
    runs = {factors: [done[job[0]] for job in own] for factors, own in jobs.items()}
    best = min(runs, key=lambda f: (-sum(run["exact"] for run in runs[f]), sum(run["error"] for run in runs[f])))
    print(f"{row.label}: σdt × {best[0]}, σp × {best[1]}")
    return {"setting": best}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join(SUITES))
    parser.add_argument("--methods", nargs="+", choices=("ours", "growing", "pysindy", "paper", "tuned"))
    parser.add_argument("--only", default="", metavar="TEXT", help="the rows whose label holds this text")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seeds", type=int, help="for each cell (default: 50 for a single system)")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=-1)
    parser.add_argument("--fresh", action="store_true", help="discard the stored runs of these methods")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    options = parser.parse_args()
    names = options.suites or (QUICK if options.quick else MAIN)
    if unknown := set(names) - set(SUITES):
        parser.error(f"no such suite: {', '.join(unknown)}")
    rows = [row for name in names for row in SUITES[name]() if options.only in row.label]
    if not rows:
        parser.error(f"no row's label holds {options.only!r}")
    options.out.mkdir(parents=True, exist_ok=True)

    results = {}
    for method in options.methods or (["ours"] if options.quick else ["ours", "pysindy"]):
        if options.fresh:
            (options.out / f"{method}.jsonl").unlink(missing_ok=True)
        tuned, jobs = {}, {}
        if method == "pysindy":
            tuning = [(f"{r.label}: {s}", "tuning", None, None, own) for r in rows for s, own in peer_tuning(r).items()]
            tuned = complete(options.out / "pysindy_settings.jsonl", tuning, options.workers)
        for row in rows:
            if method in ("ours", "growing", "pysindy") or row.cells[0].system.name in PAPER_SETTINGS:
                if method == "tuned":
                    setting = paper_tuning(row, options.out / "tuned_settings.jsonl", options.workers)
                    tuned[f"{row.label}: {row.cells[0].system.name}"] = setting
                seeds = range(
                    options.first_seed, options.first_seed + (options.seeds or (10 if options.quick else row.seeds))
                )
                jobs[row] = [
                    (
                        f"{c.name} #{seed}",
                        method,
                        c,
                        seed,
                        tuned.get(f"{row.label}: {c.system.name}", {}).get("setting"),
                    )
                    for c in row.cells
                    for seed in seeds
                ]
        done = complete(options.out / f"{method}.jsonl", [job for own in jobs.values() for job in own], options.workers)
        results[method] = {row: [(job[2], done[job[0]]) for job in own] for row, own in jobs.items()}

    stem = options.out / ("grids" if names == ["grids"] else "recovery")
    text = tables.report(results)
    stem.with_suffix(".md").write_text(text + "\n")
    tables.heat_maps(results, stem.with_suffix(".png"))
    print(f"{text}\n\nWrote {stem}.md and {stem}.png")


if __name__ == "__main__":
    main()
