"""Compares the installed solvers on the same fits, and times an edited Lorenz search. Prints Markdown tables.

    .venv/bin/python benchmarks/solvers.py [searches]

Each solver runs in a process of its own, on one thread. Seconds are CPU time, the solver's own process included.
A fit covers loading the values, writing the model, solving and reading it back, but not building the model.
"""

import argparse
import json
import os
import platform
import resource
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import numpy as np

import odr_pyomo as odr
from odr_pyomo.algebraic.workspace import Workspace
from odr_pyomo.declarations.specification import specify
from odr_pyomo.io.sources import gather
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.problem.problem import Point, Problem
from odr_pyomo.solvers.choice import choose
from odr_pyomo.solvers.contract import Job
from odr_pyomo.solvers.installed import KNOWN, missing

MODELS = Path(__file__).resolve().parents[1] / "models"
#: Each system's true coefficients, and σdt and σp as published.
SYSTEMS = {
    "lorenz": ({"x": {"x": -10, "y": 10}, "y": {"x": 28, "y": -1, "x*z": -1}, "z": {"z": -8 / 3, "x*y": 1}}, 1e-3, 100),
    "van_der_pol": ({"x": {"y": 1}, "y": {"x": -1, "y": 0.5, "x**2*y": -0.5}}, 1e-2, 10),
}
#: The fits that are timed: the system, its number of rows, and whether every candidate is in.
TIMED = {"Lorenz, 7 terms": ("lorenz", 1000, False), "Lorenz, 30 terms": ("lorenz", 1000, True)}
TIMED |= {"Van der Pol, 4 terms": ("van_der_pol", 1000, False)}
#: The fits from a cold start: the same three, and the seed of the noise.
COLD = [(name, 400, everything, seed) for name in SYSTEMS for everything in (False, True) for seed in range(2)]
#: The edited searches: a constraint on the coefficients, and the solver that is asked for.
SEARCHES = {
    "a tie": (lambda c: c["x", "x"] == -c["x", "y"], None),
    "a nonlinear tie": (lambda c: c["y", "x*z"] * c["z", "x*y"] == -1, None),
    "a tie, all by ipopt": (lambda c: c["x", "x"] == -c["x", "y"], "ipopt"),
}
MOST_ITERATIONS = 100
#: The seconds that one solver gets for all its fits.
MOST_SECONDS = 45


def cpu():
    return sum(os.times()[:4])


def megabytes():
    """The peak of this process plus that of its largest child. An upper bound: a child starts as a copy."""
    own, child = (resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return (own + child) / (2**20 if sys.platform == "darwin" else 2**10)


def fit_problem(name, rows, everything=False, seed=0):
    """One fit, its minimum, and a cold start: the states at the data, and every coefficient at zero."""
    truth, dynamics_std, prior_std = SYSTEMS[name]
    source = gather(MODELS / f"{name}.toml", {}, paper=True, seed=seed)
    run, noise = source.runs[0], source.declared["noise"]
    noise = float(np.mean(list(noise.values()) if isinstance(noise, dict) else noise))
    data = odr.Trajectory(run.t[:rows], run.x[:rows], names=run.names)
    specification = specify([data], {"degree": source.declared["degree"]})
    system, (count, states) = specification.system, data.x.shape
    theta = np.array([truth[system.states[c.state]].get(c.name, 0) for c in system.coefficients], dtype=float)
    problem = Problem(
        system=system,
        record=specification.record,
        active=(theta != 0) | everything,
        measurement_std=np.full(data.x.size, noise),
        correlation=np.zeros(states),
        dynamics_std=np.full((count, states), dynamics_std),
        process_noise=np.zeros(states),
        state_std=np.full(states, noise),
        prior_mean=np.zeros(system.size),
        prior_std=np.full(system.size, float(prior_std)),
    )
    best = Point(data.x, theta)
    for softer in (1000, 30, 1):
        job = Job(replace(problem, dynamics_std=softer * problem.dynamics_std), best, None)
        choose("embedded").solve(job)
        best = job.point
    return problem, best, Point(data.x, 0 * theta)


def solve(name, problem, start, best):
    """Seconds, iterations, and whether the solver reached the minimum `best`."""
    solver, workspace = choose(name), Workspace()
    if solver.sees_edits:
        workspace.load(problem, start)
    job, began = Job(problem, start, workspace.load, MOST_ITERATIONS), cpu()
    outcome = solver.solve(job)
    seconds, point = cpu() - began, job.point
    if solver.sees_edits:
        from odr_pyomo.algebraic.builder import read_point

        point = read_point(job.model)
    losses = [linearise(problem, p).step.minimum.loss for p in (point, best)] if outcome.converged else [1, 0]
    return seconds, outcome.iterations, bool(losses[0] < losses[1] + 0.01)


def measure_solver(name):
    """Prints a line for each fit, so that a solver which runs out of time still has its earlier ones."""
    problem, best, _ = fit_problem("van_der_pol", 50)
    solve(name, problem, best, best)  # imports
    for title, arguments in TIMED.items():
        # The start is what a search offers: the minimum under dynamics that are five times as soft.
        problem, best, _ = fit_problem(*arguments)
        job = Job(replace(problem, dynamics_std=5 * problem.dynamics_std), best, None)
        choose("embedded").solve(job)
        start = Point(job.point.states, 1.02 * job.point.theta)
        print(json.dumps([title, *solve(name, problem, start, best), megabytes()]), flush=True)
    for arguments in COLD:
        problem, best, cold = fit_problem(*arguments)
        print(json.dumps(["cold", *solve(name, problem, cold, best), megabytes()]), flush=True)


def measure_search(kind):
    """Pyomo's import counts, as it does for a user. That of the embedded search does not."""

    def edit(model):
        import pyomo.environ as pyo

        model.mine = pyo.Constraint(expr=SEARCHES[kind][0](model.coefficient))

    odr.discover(MODELS / "van_der_pol.toml", solver="embedded")
    began, clock = cpu(), time.perf_counter()
    result = odr.discover(MODELS / "lorenz.toml", edit=edit, solver=SEARCHES[kind][1]).to_dict()
    found = {(term["state"], term["term"]) for term in result["terms"]}
    exact = found == {(state, term) for state, terms in SYSTEMS["lorenz"][0].items() for term in terms}
    print(json.dumps([kind, cpu() - began, time.perf_counter() - clock, megabytes(), exact]))


def in_a_process(task):
    with subprocess.Popen([sys.executable, __file__, task], stdout=subprocess.PIPE, start_new_session=True) as child:
        try:
            output = child.communicate(timeout=MOST_SECONDS)[0]
        except subprocess.TimeoutExpired:
            os.killpg(child.pid, 9)
            output = child.communicate()[0]
    return [json.loads(line) for line in output.splitlines()]


def table(header, rows):
    print("\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)), end="\n\n")


def main():
    names, rows = [known.name for known in KNOWN if missing(known.name) is None], []
    for name in names:
        lines = in_a_process(name)
        cells = {t: f"{s:.2f} s, {n} it." + ("" if reached else ", failed") for t, s, n, reached, _ in lines}
        cold = [line for line in lines if line[0] == "cold"]
        failures = f"{len(COLD) - sum(line[3] for line in cold)} of {len(COLD)}"
        failures += f" ({len(COLD) - len(cold)} out of time)" * (len(cold) < len(COLD))
        memory = f"{max((line[4] for line in lines), default=0):.0f} MB"
        timed = [cells.get(title, "out of time") for title in TIMED]
        rows.append([name, *timed, memory, failures, f"{sum(line[1] for line in cold):.1f} s"])
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}. CPU time, one thread.\n")
    print("Fits of 1,000 rows from a warm start; cold starts have 400 rows and begin at the data, with θ = 0.\n")
    table(["solver", *TIMED, "peak memory", "cold starts that fail", "their time"], rows)
    if len(names) > 1:
        searches()


def searches():
    print("The Lorenz search (1,000 rows, 30 candidates) under an `edit`:\n")
    lines = [line for kind in SEARCHES for line in in_a_process(kind)]
    rows = [[n, f"{s:.1f} s", f"{w:.1f} s", f"{mb:.0f} MB", "yes" if ok else "no"] for n, s, w, mb, ok in lines]
    table(["edit", "CPU time", "wall time", "peak memory", "the true terms"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parts = ["searches", *SEARCHES, *(known.name for known in KNOWN)]
    parser.add_argument("part", nargs="?", choices=parts, help="the table of searches, or one measurement as JSON")
    part = parser.parse_args().part
    if part is None:
        main()
    elif part == "searches":
        searches()
    elif part in SEARCHES:
        measure_search(part)
    else:
        measure_solver(part)
