"""Stochastic Force Inference with its PASTIS selection, on the records of `random_laws.py`.

    python benchmarks/peer_sfi.py FOLDER [--estimators linear parametric] [--pattern '*']

It needs `pip install StochasticForceInference`, and nothing of this project, so it may run in an environment of its
own. It is told the order of each system, and gets the monomials that our search begins with. For each estimator and
each level of PASTIS it writes the terms that it chose, as the number of their equation and their powers.
"""

import argparse
import json
from pathlib import Path

import numpy as np

LEVELS = (0.5, 0.05, 0.001)


def terms_of(basis, count, second):
    """The equation and the powers of each basis function, read from how it scales with each variable."""
    size = count * (1 + second)
    points = np.vstack([np.ones(size), 1 + np.eye(size)])
    values = np.asarray(basis(points[:, :count], v=points[:, count:]) if second else basis(points))
    equations, totals = values[0].argmax(axis=0), values.sum(axis=1)
    return [[int(d), *np.rint(np.log2(totals[1:, k])).astype(int).tolist()] for k, d in enumerate(equations)]


def main(folder, estimators, pattern):
    import jax
    from SFI import OverdampedLangevinInference, TrajectoryCollection, UnderdampedLangevinInference
    from SFI.bases import monomials_up_to

    jax.config.update("jax_enable_x64", True)
    bases = {}
    for path in sorted(Path(folder).glob(f"{pattern}.npz")):
        record, target = np.load(path), path.with_suffix(".sfi.json")
        found = json.loads(target.read_text()) if target.exists() else {}
        x, second = record["x"], bool(record["second"])
        if (key := (x.shape[1], second)) not in bases:
            degree = 3 if x.shape[1] * (1 + second) <= 3 else 2
            bases[key] = monomials_up_to(order=degree, dim=x.shape[1], include_v=second, rank="vector")
        terms = terms_of(bases[key], *key)
        for estimator in (name for name in estimators if f"{name} {LEVELS[0]}" not in found):
            data = TrajectoryCollection.from_arrays(X=x, dt=float(record["step"]))
            inference = (UnderdampedLangevinInference if second else OverdampedLangevinInference)(data)
            inference.compute_diffusion_constant()
            (inference.infer_force_linear if estimator == "linear" else inference.infer_force)(bases[key])
            for level in LEVELS:
                inference.sparsify_force(criterion="PASTIS", p=level)
                found[f"{estimator} {level}"] = [terms[k] for k in np.asarray(inference.force_support).tolist()]
        target.write_text(json.dumps(found))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--estimators", nargs="*", default=["linear", "parametric"])
    parser.add_argument("--pattern", default="*", help="of the names of the records")
    main(**vars(parser.parse_args()))
