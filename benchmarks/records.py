"""The default call on real records, judged by what it then forecasts. Prints Markdown tables.

    python benchmarks/records.py rigs genes
    python benchmarks/records.py fresh --folder DIR

rigs    Those of ../shared/data whose test record continues the training, beside our own linear baseline.
genes   The edges of three networks, beside a random forest on the previous row. It needs scikit-learn.
fresh   Ten records that had no part in the design, with the last quarter of each run kept back. DIR holds the CSV files
        of `FRESH`, from vincentarelbundock/Rdatasets and, for the beam, Rafa7046/Non_Linear_Identification.
"""

import argparse
import os
import time
from pathlib import Path

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import numpy as np
import pandas as pd
from systems import SHARED

import odr_pyomo as odr

#: By file: the time, the measured column and the column of the runs.
FRESH = {
    "CoolingWater": ("time", "temp", None),
    "wtloss": ("Days", "Weight", None),
    "uspop": ("time", "value", None),
    "Loblolly": ("age", "height", "Seed"),
    "Sitka": ("Time", "size", "tree"),
    "Cefamandole": ("Time", "conc", "Subject"),
    "nottem": ("time", "value", None),
    "lynx": ("time", "value", None),
    "sunspot.year": ("time", "value", None),
    "ball-and-beam": ("t", "y", None),
}


def timed(data, **keywords):
    started = time.process_time()
    return odr.discover(data, solver="embedded", workers=1, **keywords), f"{time.process_time() - started:.0f}"


def row(*cells):
    print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def arx_error(train, test, order):
    """That of an ARX model of the baseline's order, fitted to all training rows with the dead time that suits them."""
    y, u, count = np.append(train.y, 0 * test.y), np.append(train.u, test.u), len(train)

    def regressors(n, delay):
        return np.concatenate([y[n - order : n], u[n - order - delay : n - delay + 1], [1]])

    tables = [np.array([regressors(n, delay) for n in range(order + 10, count)]) for delay in range(10)]
    fits = [np.linalg.lstsq(table, y[order + 10 : count])[0] for table in tables]
    delay = np.argmin([np.std(table @ own - y[order + 10 : count]) for table, own in zip(tables, fits, strict=True)])
    for n in range(count, len(y)):
        y[n] = regressors(n, delay) @ fits[delay]
    return float(np.sqrt(np.mean((y[count:] - test.y) ** 2)))


def rigs(_):
    row("rig", "test error", "ARX", "in the band", "grade", "seconds")
    for name in ("dryer", "furnace", "exchanger", "arm"):
        train, test = (pd.read_csv(SHARED / "rigs" / f"{name}_{part}.csv") for part in ("train", "test"))
        result, seconds = timed(train, inputs=["u"])
        score = result.score(test, continues=True, samples=200)["columns"]["y"]
        linear = arx_error(train, test, result.baseline["y"]["order"])
        row(name, score["rmse"], linear, score["coverage"], result.grade, seconds)


def genes(_):
    from sklearn.ensemble import RandomForestRegressor
    from sklearn.metrics import roc_auc_score

    row("network", "area under the ROC curve", "random forest", "seconds")
    for number in (1, 2, 3):
        table, true = (pd.read_csv(SHARED / "genes" / f"size10_{number}{end}.csv") for end in ("", "_edges"))
        (result, seconds), names = timed(table), list(table.columns[2:])
        later = table.groupby("run")[names].shift(-1).dropna()
        trees = {n: RandomForestRegressor(500, max_features="sqrt", random_state=0) for n in names}
        shares = {n: trees[n].fit(table.loc[later.index, names], later[n]).feature_importances_ for n in names}
        edges = [edge for edge in result.edges if {edge["source"], edge["target"]} <= {*names}]
        truth = [[edge["source"], edge["target"]] in true.to_numpy().tolist() for edge in edges]
        forest = [shares[edge["target"]][names.index(edge["source"])] for edge in edges]
        row(number, *(float(roc_auc_score(truth, s)) for s in ([e["inclusion"] for e in edges], forest)), seconds)


def fresh(folder):
    row("record", "law", "grade", "test error", "the test's spread", "in the band", "seconds")
    for name, (clock, column, run) in FRESH.items():
        table = pd.read_csv(folder / f"{name}.csv")
        table = table.assign(t=0.1 * table.index) if clock not in table else table
        inputs = ["u"] * ("u" in table)
        table = table[[clock, column, *inputs, *filter(None, [run])]].rename(columns={column: "y"})
        result, seconds = timed(table, time=clock, holdout=0.25, inputs=inputs, **({"run": run} if run else {}))
        score = result.to_dict()["holdout"]["columns"]["y"]
        law = "; ".join(f"{state}' = {side.evalf(3)}" for state, side in result.equations.items())
        spread = score["rmse"] and score["rmse"] / float(np.sqrt(1 - score["r2"]))
        row(name, law, result.grade, score["rmse"], spread, score["coverage"], seconds)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (rigs, genes, fresh)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="+", choices=list(tables))
    parser.add_argument("--folder", type=Path, default=Path())
    arguments = parser.parse_args()
    for name in arguments.tables:
        tables[name](arguments.folder)
