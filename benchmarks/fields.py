"""Recovery of partial differential equations, beside PySINDy's weak library.

python benchmarks/fields.py published|own|grown|scattered|holes|scratch|beam|size|peer [--data FOLDER] [--seeds N]
"""

from __future__ import annotations

import argparse
import itertools
import resource
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import sympy as sp
from scipy.integrate import solve_ivp
from systems import SHARED
from trials.fields import CASES, GROWN, monomials, noisy, solution

import odr_pyomo as odr

#: The fields of Messenger and Bortz, with the highest noise that WSINDy tolerates.
PUBLISHED = {
    "burgers": ({"u": "-u*u_x"}, 1.0),
    "kdv": ({"u": "-u*u_x - u_xxx"}, 1.0),
    "ks": ({"u": "-u*u_x - u_xx - u_xxxx"}, 1.0),
    "nls": ({"u": "v_xx/2 + u**2*v + v**3", "v": "-u_xx/2 - u*v**2 - u**3"}, 0.5),
}
VISCOUS = {"u": "-u*u_x + 0.1*u_xx"}
FISHER = {"equations": {"u": "D*u_xx + r*u*(1 - u/1700)"}, "parameters": {"D": {"min": 0}, "r": {}}}


def stored(folder: Path, name: str) -> tuple[dict, dict]:
    arrays = dict(np.load(folder / f"{name}.npz"))
    return {axis: arrays.pop(axis) for axis in "tx"}, {field: own.astype(float) for field, own in arrays.items()}


def measure(label: str, truth: dict[str, str], table: Callable[[int], pd.DataFrame], seeds: range) -> None:
    """One line: the runs with exactly the true terms, and among those the worst error and the 95% intervals' cover."""
    wanted, worst, covered, began = monomials(truth), [], [], time.process_time()
    for seed in seeds:
        data = table(seed)
        result = odr.discover(data, space=[axis for axis in "xy" if axis in data])
        found = monomials(result.equations)
        if found.keys() != wanted.keys():
            print(f"  seed {seed}: { ({s: sp.N(side, 3) for s, side in result.equations.items()}) }, {result.grade}")
            continue
        worst.append(max(abs(found[key] / value - 1) for key, value in wanted.items()))
        for term in result.to_dict()["terms"]:
            key, share = next(iter(monomials({term["state"]: term["term"]}).items()))
            covered.append(abs(term["coefficient"] - wanted[key] / share) < 1.96 * term["std"])
    errors = f"worst coefficient {np.median(worst):.1%} (most {max(worst):.1%})" if worst else "none"
    seconds = (time.process_time() - began) / len(seeds)
    print(
        f"{label}: right {len(worst)}/{len(seeds)}, {errors}, cover {sum(covered)}/{len(covered)}, {seconds:.1f} s",
        flush=True,
    )


def scratch_error(means: pd.DataFrame, side: sp.Expr) -> float:
    """The published error, by second-order differences of its own from the first profile, with no flux at the ends."""
    table = means.pivot(index="t", columns="x", values="u")
    x = np.linspace(table.columns[0], table.columns[-1], 4 * (table.shape[1] - 1) + 1)
    names = ["u", *(f"u_{'x' * order}" for order in range(1, 5))]
    function, step = sp.lambdify(["t", "x", *names], side), x[1] - x[0]

    def rate(t: float, u: np.ndarray) -> np.ndarray:
        slopes = [np.pad(u, 2, mode="reflect")]
        slopes += [np.gradient(slopes[0], step), np.pad(np.diff(slopes[0], 2), 1) / step**2]
        slopes += [np.gradient(slopes[2], step), np.pad(np.diff(slopes[2], 2), 1) / step**2]
        return function(t, x, *(own[2:-2] for own in slopes)) + 0 * u

    start = np.interp(x, table.columns, table.iloc[0])
    run = solve_ivp(rate, (0, table.index[-1]), start, "BDF", table.index, rtol=1e-6, atol=1e-3)
    model = run.y[::4].T[1:]
    if not run.success or (model <= 0).any():
        return np.inf
    return float(np.sum(((model - table.to_numpy()[1:]) / model**0.2) ** 2) / table.size)


def scratch(folder: Path) -> None:
    table = pd.read_csv(folder / "scratch_assay.csv").rename(columns={"density": "u"})
    for seeded, rows in table[table.x > 25].groupby("seeded"):
        means = rows.groupby(["t", "x"], as_index=False).u.mean()
        known = {"space": ["x"], "boundary": "no_flux", "initial": {"u": "measured"}}
        fisher, found = odr.fit(means, **known, **FISHER), odr.discover(means, **known)
        errors = [f"{scratch_error(means, own.equations['u']):.0f}" for own in (fisher, found)]
        print(seeded, {k: round(v, 4) for k, v in fisher.parameters.items()}, errors, sp.N(found.equations["u"], 3))


def peer_models(axes: dict, table: pd.DataFrame, seed: int) -> Iterator[dict[tuple[str, str], float]]:
    """PySINDy's models for each of three window widths and nine thresholds, in units where each term is of one size."""
    import pysindy as ps

    fields, shape = [name for name in table if name not in axes], [len(own) for own in axes.values()]
    data = np.stack([table[name].to_numpy().reshape(shape).T for name in fields], axis=-1)
    grid = np.stack(np.meshgrid(axes["x"], axes["t"], indexing="ij"), axis=-1)
    for share in (1 / 16, 1 / 8, 1 / 4):
        np.random.seed(seed)  # noqa: NPY002 (it places its windows with this generator)
        widths = [share * np.ptp(axes[name]) for name in "xt"]
        monomial = ps.PolynomialLibrary(degree=3 if len(fields) > 1 else 2, include_bias=False)
        library = ps.WeakPDELibrary(
            monomial, derivative_order=4 // len(fields), spatiotemporal_grid=grid, K=300, H_xt=widths, p=6
        )
        columns, rates = np.asarray(library.fit_transform(data)), np.asarray(library.convert_u_dot_integral(data))
        names = [_peer_term(name) for name in library.get_feature_names([f"*{field}" for field in fields])]
        sizes, rate_sizes = np.linalg.norm(columns, axis=0), np.linalg.norm(rates, axis=0)
        for threshold in np.geomspace(0.005, 0.8, 9):
            weights = ps.STLSQ(threshold, alpha=1e-6).fit(columns / sizes, rates / rate_sizes).coef_
            weights = weights * rate_sizes[:, None] / sizes
            yield {
                (f, n): w for f, row in zip(fields, weights, strict=True) for n, w in zip(names, row, strict=True) if w
            }


def _peer_term(name: str) -> str:
    return str(sp.sympify(name.replace(" ", "").replace("^", "**").replace("1", "x").lstrip("*")))


def peer(label: str, truth: dict[str, str], axes: dict, fields: dict, level: float, seeds: range) -> None:
    """It is given the one setting that is right most often, chosen with the truth in hand."""
    wanted, right = monomials(truth), []
    for seed in seeds:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            right.append(
                [own.keys() == wanted.keys() for own in peer_models(axes, noisy(axes, fields, level, seed), seed)]
            )
    print(f"{label}: PySINDy right {np.sum(right, axis=0).max()}/{len(seeds)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite")
    parser.add_argument("--data", type=Path, default=SHARED / "fields", help="the folder of the published fields")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--times", type=float, nargs="+", default=[1.0, 1.5], help="multiples of the published noise")
    parser.add_argument("--only", nargs="+", help="the cases to run")
    options = parser.parse_args()
    seeds, suite = range(options.first, options.first + options.seeds), options.suite
    for (name, (truth, level)), times in itertools.product(PUBLISHED.items(), options.times):
        if suite in ("published", "peer") and name in (options.only or [name]):
            own, label = (*stored(options.data, name), level * times), f"{name} at {level * times:.0%}"
            if suite == "peer":
                peer(label, truth, *own, seeds)
            else:
                measure(label, truth, lambda seed, own=own: noisy(*own, seed), seeds)
    for name, case in {"own": CASES, "grown": GROWN}.get(suite, {}).items():
        if name in (options.only or [name]):
            own = solution(name)
            measure(name, case.equations, lambda seed, own=own: noisy(*own, 0.2, seed), seeds)
    if suite == "scattered":
        own = stored(options.data, "viscous_burgers")
        measure("500 samples", VISCOUS, lambda seed: noisy(*own, 0.1, seed).sample(500, random_state=seed), seeds)
    if suite == "holes":
        own = stored(options.data, "ks")

        def holed(seed: int) -> pd.DataFrame:
            table = noisy(*own, 0.2, seed).sample(frac=0.7, random_state=seed)
            return table[~(table.t.between(60, 80) & table.x.between(30, 50))]

        measure("ks with holes", PUBLISHED["ks"][0], holed, seeds)
    if suite == "scratch":
        scratch(options.data)
    if suite == "beam":
        print(odr.discover(options.data / "beam.npz", space=["x"]))
    if suite == "size":
        for name, places, times in (("allen-cahn", 293, 300), ("allen-cahn-2d", 147, 100)):
            own = solution(name, places, times)
            label = " × ".join(str(len(axis)) for axis in own[0].values())
            measure(label, CASES[name].equations, lambda seed, own=own: noisy(*own, 0.2, seed), seeds)
            print(f"  peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    main()
