"""Seeded random input for the formula grammar, the table readers and the saved-result loader.

Each input must give a result or an `InputError`, within a cap on time and memory. The tests make a short run.

    python tests/fuzz.py formulas|tables|results [SECONDS] [FIRST_SEED]
"""

import contextlib
import copy
import io
import itertools
import json
import random
import re
import signal
import sys
import tempfile
import time
import traceback
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from helpers import oscillator

import odr_pyomo as odr
from odr_pyomo.declarations.specification import specify
from odr_pyomo.io import tables
from odr_pyomo.problem.names import FUNCTION_NAMES

#: For one input, in seconds of processor time and in bytes.
TIME_CAP, MEMORY_CAP = 10, 4 * 10**9

ATOMS = ["x", "y", "t", "k"] * 4 + [
    "0",
    "1",
    "2",
    "-1",
    "0.5",
    "100",
    "1e308",
    "1e-320",
    "9" * 40,
    "pi",
    "E",
    "I",
    "oo",
]
ODD = ["'x'", "x'", "...", "None", "x.y", "x[0]", "lambda: 1", "1j", "é", "\x00", "(", ",", "x if y else t", "[]", "^"]
FUNCTIONS = [*sorted(FUNCTION_NAMES), "abs", "min", "max", "clip", "step", "where", "delay", "hill", "polynomial"]


def formula(rng, depth):
    if depth <= 0 or rng.random() < 0.15:
        return rng.choice(ODD if rng.random() < 0.03 else ATOMS)
    parts = [formula(rng, depth - 1 - rng.randrange(2)) for _ in range(3)]
    if rng.random() < 0.6:
        return f"({parts[0]} {rng.choice(['+', '-', '*', '/', '**'] * 6 + ['<', '==', 'and', '%'])} {parts[1]})"
    name = rng.choice(FUNCTIONS)
    if name == "where":
        return f"where({parts[0]} {rng.choice(['<', '>=', '=='])} {rng.choice(ATOMS)}, {parts[1]}, {parts[2]})"
    usual = {"min": 2, "max": 2, "delay": 2, "hill": 2, "polynomial": 2, "clip": 3}.get(name, 1)
    return f"{name}({', '.join(parts[: usual if rng.random() < 0.9 else rng.randrange(4)])})"


def formulas(rng, folder):
    text = formula(rng, rng.randint(1, 6))
    declared = rng.choice(
        [
            {"equations": {"x": f"{text} + k*y + ..."}},
            {"terms": [text, "k*x"]},
            {"definitions": {"d": text}, "equations": {"x": "d*k"}},
            {"conserved": [text], "equations": {"x": "k*y"}},
            {"relations": [f"{text} <= k"], "equations": {"x": "k*y"}},
            {"initial": {"x": text}, "equations": {"x": "k*y"}},
            {"dynamics_std": text, "equations": {"x": "k*y"}},
        ]
    )
    yield declared
    specify([_record()], {"degree": 1, "parameters": {"k": {"start": 1}}, **declared})


_record = cache(lambda: oscillator(12))

TEXTS = [
    "t,x,y\n0,1.25,30\n0.5,<2.5,20\n1,-3.75,ND\n1.5,4,10\n2,1234.5,15\n",
    "# log\nDate;Time;x\n;;mg\n31.01.2024;22:00;1,5\n31.01.2024;23:30;2\n01.02.2024;01:00;1.234,5\nTotal;;3\n",
    "run,time,species,value,sd\n" + "".join(f"{r},{t},{s},{t}.5,0.1\n" for r in "ab" for t in range(3) for s in "uv"),
    "u_time\tu\tv_time\tv\n23:00\t1\t23:10\t1+2j\n23:30\t2\t00:10\t3j\n00:30\t4\t\t\n",
    "date x pump\n2024-01-30T10:00:00.000000001 1% TRUE\n2024-01-31T10:00Z 2% FALSE\n2024-02-02 3% TRUE\n",
    "Year,Month,Day,id,x\n2024,1,30,1,5\n2024,1,31,1,6\n2024,2,2,1,8\n",
    "date,hour,x\n20240130,1,5\n20240131,2,6\n20240202,3,8\n",
]
CELLS = [
    *("", "NA", "0", "-0", "1e308", "-1e308", "1e999", "1e-320", "9" * 400, "inf", "<", "<1e999", "BLQ", "TRUE", "2j"),
    *("today", "0001-01-01", "9999-12-31", "2024-02-30", "1677-01-01 00:00:00.000000001", "99999999999:00", "-1:00"),
    *("12:60", "45000", "t", "time", "x", "run", "value", "species", "sd", "v_time", "date", "Year", "Total", "1 kg"),
    *('"', "#", "\x1b", "\ufeff", "٣", "²", "1,5", "1.5.2", "\n", "\r", ";", "\t", " ", "T (s)", "sep=;"),
]
OPTIONS = [{}] * 8 + [
    *({key: name} for key in ("time", "run", "quantity") for name in ("x", "time", "species")),
    *({"time_unit": "ns"}, {"decimal": ","}, {"day_first": True}, {"columns": ["x", "u"]}, {"named": ["pump"]}),
]


def mutated(rng, text):
    parts = re.split(r"([,;\t\n ])", text)
    for _ in range(rng.randint(1, 4)):
        k, kind = rng.randrange(len(parts)), rng.random()
        if kind < 0.7:
            parts[k - k % 2] = rng.choice(CELLS)
        else:
            parts[k : k + rng.randrange(8)] = parts[k : k + 8] * rng.choice([0, 2])
        parts = parts or [""]
    return "".join(parts)


@cache
def _binaries():
    import openpyxl
    from scipy.io import savemat

    t = np.arange(5.0)
    book, files = openpyxl.Workbook(), {suffix: io.BytesIO() for suffix in (".xlsx", ".npz", ".mat")}
    for row in [("t", "x"), *zip(t, t**2, strict=True)]:
        book.active.append(row)
    book.save(files[".xlsx"])
    np.savez(files[".npz"], t=t, x=np.c_[t, t**2])
    savemat(files[".mat"], {"runs": [{"t": t, "x": t**2}] * 2}, do_compression=True)
    found = [(suffix, file.getvalue()) for suffix, file in files.items()]
    return [*found, (".xls", (Path(__file__).parent / "data" / "night.xls").read_bytes())]


def _array(rng):
    kind = rng.choice(["f8"] * 4 + ["i8", "u1", "?", "c16", "U3", "S2", "M8[M]", "M8[ns]", "m8[Y]", "m8[as]", "m8[W]"])
    shape = rng.choice([(5,)] * 5 + [(), (0,), (4,), (5, 2), (2, 5), (5, 5), (5, 1, 1), (5, 2, 2)])
    return (np.arange(int(np.prod(shape))).reshape(shape) * rng.choice([1, 1, -1, 10**17])).astype(kind)


def tables_(rng, folder):
    kind, options = rng.random(), rng.choice(OPTIONS)
    if kind < 0.8:
        suffix, contents = ".csv", mutated(rng, rng.choice(TEXTS)).encode(rng.choice(["utf-8"] * 9 + ["utf-16"]))
    elif kind < 0.9:
        names = rng.sample(["t", "x", "names", "run", "v", "v_time", "date"], rng.randint(1, 4))
        np.savez(stream := io.BytesIO(), **{name: _array(rng) for name in names})
        suffix, contents = ".npz", stream.getvalue()
    else:
        suffix, whole = rng.choice(_binaries())
        contents = bytearray(whole[: rng.choice([None] * 5 + [rng.randrange(len(whole))])] or b"0")
        for _ in range(rng.randint(1, 4)):
            contents[rng.randrange(len(contents))] = rng.randrange(256)
    (path := folder / f"data{suffix}").write_bytes(contents)
    yield (contents if suffix == ".csv" else suffix), options
    tables.read(path, **options)


@cache
def _documents():
    with tempfile.TemporaryDirectory() as folder:
        declared = {"equations": {"x": "k*max(y, -9)"}, "parameters": {"k": {"start": 1, "min": 0}}, "degree": 1}
        odr.discover(oscillator(30), solver="embedded", holdout=0.2, **declared).save(path := Path(folder, "r.json"))
        texts = [path.read_text(), (Path(__file__).parent / "data" / "result_v1.json").read_text()]
        data = odr.Trajectory(range(6), [9, 5, 7, 4, 2, np.nan], ["A"], below=[np.nan] * 5 + [1.5], lines=range(6))
        declared = {"reactions": {"A -> 0": "k"}, "events": [{"time": 1.5, "add": {"A": "4"}}], "derived": {"h": "1/k"}}
        odr.fit(data, solver="embedded", noise={"A": {"kind": "lognormal"}}, **declared).save(path, overwrite=True)
        texts.append(path.read_text())
    return [{key: value for key, value in json.loads(text).items() if key != "checksum"} for text in texts]


VALUES = [
    None,
    True,
    0,
    -1,
    1,
    2,
    10**12,
    10**400,
    1e308,
    -0.5,
    "",
    "inf",
    "x",
    "\x1b[2J",
    "9**9**9",
    [],
    [[]],
    [0],
    {},
]


def results(rng, folder):
    document = copy.deepcopy(rng.choice(_documents()))
    holder, key = document, rng.choice(["stored"] * 12 + [*document])
    trail = [key]
    while isinstance(holder[key], dict | list) and holder[key] and rng.random() < 0.93:
        holder = holder[key]
        trail.append(key := rng.choice([*holder] if isinstance(holder, dict) else range(len(holder))))
    if rng.random() < 0.15:
        del holder[key]
        yield trail, "removed"
    else:
        holder[key] = formula(rng, 4) if isinstance(holder[key], str) and rng.random() < 0.5 else rng.choice(VALUES)
        yield trail, holder[key]
    (folder / "result.json").write_text(json.dumps(document))
    result = odr.load(folder)
    json.dumps(result.to_dict(), allow_nan=False)
    assert "\x1b" not in str(result)


#: Each yields the input that it has made, and then tries it.
TARGETS = {"formulas": formulas, "tables": tables_, "results": results}


class TooSlow(KeyboardInterrupt):
    """Of a kind that no handler in the package turns into a message."""


@contextlib.contextmanager
def _capped():
    def stop(*_):
        raise TooSlow

    earlier = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, TIME_CAP)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, earlier)


def attempt(target, seed, folder):
    """ "read", "refused", or else a report of the fault."""
    steps = TARGETS[target](random.Random(seed), folder)
    given = next(steps)
    try:
        with _capped(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            next(steps, None)
    except odr.InputError:
        return "refused"
    except (Exception, TooSlow) as error:
        frames = traceback.extract_tb(error.__traceback__)
        ours = [frame for frame in frames if "odr_pyomo" in frame.filename][-1:] or frames[-1:]
        place = f"{Path(ours[0].filename).name}:{ours[0].lineno}"
        return f"{type(error).__name__} at {place}\n  {str(error)[:150]}\n  seed {seed}: {str(given)[:400]}"
    return "read"


def main(target, seconds="60", first="0"):
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    counts = {"read": 0, "refused": 0}
    with tempfile.TemporaryDirectory() as folder:
        for seed in itertools.takewhile(lambda _: time.process_time() < float(seconds), itertools.count(int(first))):
            outcome = attempt(target, seed, Path(folder))
            if (kind := outcome.partition("\n")[0]) not in counts:
                print(outcome, flush=True)
            counts[kind] = counts.get(kind, 0) + 1
    print(counts)
    return int(len(counts) > 2)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
