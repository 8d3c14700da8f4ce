"""The real records and rigs of ../shared/data, by the default call. SOURCES.md there has the splits and references."""

import time
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from systems import SHARED

import odr_pyomo as odr
from trials import described

RECORDS = SHARED / "records"
#: By rig: its files' ending, and the rows of the test record that set the state. With none, it continues the training.
RIGS = {
    "tanks": ("csv", 50),
    "emps": ("csv", 20),
    "silverbox": ("npz", 50),
    "drives": ("csv", 10),
    "boucwen": ("npz", 200),
    **dict.fromkeys(("dryer", "furnace", "exchanger", "arm"), ("csv", 0)),
}
#: These have no test record, so their figure is the share of the variance that their own free run leaves.
ALONE = {
    "didinium": {},
    "blowfly": {},
    "glucose": {},
    "indomethacin": {},
    "orange": {"time": "age", "run": "Tree"},
    "soybean": {},
    "covid": {},
}


def discovered(data, **keywords):
    started = time.process_time()
    result = odr.discover(data, solver="embedded", workers=1, **keywords)
    return result, replace(described(result.to_dict()), seconds=time.process_time() - started)


def _error(result, test, warmup):
    """The rms error on a test record, as the mean over its columns."""
    how = {"continues": False, "warmup": warmup} if warmup else {"continues": True}
    errors = [column["rmse"] for column in result.score(test, samples=0, **how)["columns"].values()]
    return float(np.mean([np.inf if error is None else error for error in errors]))


def tested(train, test, warmup, **keywords):
    result, outcome = discovered(train, **keywords)
    return replace(outcome, figure=_error(result, test, warmup))


def by_run(train, test, warmup):
    """The median over the test runs, since chaos takes a few of them far off."""
    result, outcome = discovered(train)
    runs = (table.drop(columns="run") for _, table in pd.read_csv(test).groupby("run"))
    return replace(outcome, figure=float(np.median([_error(result, run, warmup) for run in runs])))


def alone(path, **keywords):
    result, outcome = discovered(path, **keywords)
    shares = [np.inf if c["r2"] is None else 1 - c["r2"] for c in result.to_dict()["free_run"].values()]
    return replace(outcome, figure=float(np.mean(shares)))


def ball(name, drop):
    """Right is a second-order law with a constant between -7 and -11, and at most a drag beside it."""
    table = pd.read_csv(RECORDS / "balls.csv").query("ball == @name and `drop` == @drop")
    result, outcome = discovered(table[["t", "h"]])
    terms = {(t["state"], t["term"]): t["coefficient"] for t in result.to_dict()["terms"]}
    drag = len(terms) <= 2 and all(term == "1" or "h" not in term.replace("h_dot", "") for _, term in terms)
    return replace(outcome, right=bool(drag and -11 < terms.get(("h_dot", "1"), 0) < -7))


def _split(folder, name, ending="csv"):
    return [SHARED / folder / f"{name}_{part}.{ending}" for part in ("train", "test")]


SUITES = {
    "balls": lambda _: {
        f"{name}_{drop}": partial(ball, name, drop)
        for name, drop in pd.read_csv(RECORDS / "balls.csv").groupby(["ball", "drop"]).groups
    },
    "records": lambda _: {
        **{name: partial(alone, RECORDS / f"{name}.csv", **keywords) for name, keywords in ALONE.items()},
        **{name: partial(by_run, *_split("records", name), 10) for name in ("circuit", "double_pendulum")},
        "laser": partial(tested, *_split("records", "laser"), 0),
    },
    "rigs": lambda _: {
        "heaters": partial(alone, SHARED / "rigs" / "heaters.csv", inputs=["Q1", "Q2"]),
        **{name: partial(tested, *_split("rigs", name, end), rows, inputs=["u"]) for name, (end, rows) in RIGS.items()},
    },
}
