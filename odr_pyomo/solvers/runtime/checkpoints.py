"""Checkpoints: each finished fit is a small file, named after a hash of everything that was asked.

A search is deterministic, so running it again asks for the same fits in the same order, finds them here, and
arrives where it stopped. A file that is missing, damaged or from another problem only means one more fit.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import uuid
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from odr_pyomo.algebraic.workspace import Edit
from odr_pyomo.errors import InputError
from odr_pyomo.problem.formulas.expressions import to_text
from odr_pyomo.problem.outcome import Outcome
from odr_pyomo.problem.problem import Point
from odr_pyomo.solvers.contract import Job, Solver
from odr_pyomo.solvers.embedded import Embedded
from odr_pyomo.solvers.external import PyomoSolver

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Checkpoints:
    """The folder is made when the first fit is written."""

    folder: Path
    #: Of the package: another may not mean the same by a fit.
    version: str = ""

    def entry(self, job: Job, solver: Solver, edit: Edit | None) -> Path:
        """The file for one fit. A solver of the user's own is known by its class and its name."""
        problem, start = job.problem, job.point
        ours = isinstance(solver, Embedded | PyomoSolver)
        who = replace(solver, verbose=False) if ours else (type(solver).__qualname__, solver.name)  # type: ignore[type-var]
        numbers = [getattr(problem, f.name) for f in fields(problem) if f.name not in ("system", "record")]
        asked = [self.version, who, job.tolerance, job.max_iterations, sorted(start.added.items())]
        if isinstance(edit, NotedEdit):
            job.model  # noqa: B018 (building the model applies the edit)
            asked.append(edit.effect)
        declared = problem.system, problem.record
        fingerprint = problem.system.cache.recent(_digest, declared, lambda: _digest(declared), 1)
        name = _digest([fingerprint, *numbers, start.states, start.theta, *asked])
        return self.folder / f"fit-{name[:32]}.npz"

    def restore(self, entry: Path, job: Job) -> Outcome | None:
        """Leave `job` exactly as the solver left it, and return the solver's outcome. None if there is none."""
        try:
            with entry.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                notes = json.loads(str(stored["notes"]))
                if notes["format_version"] > FORMAT_VERSION:
                    return None
                states, theta, values = (stored[key] for key in ("states", "theta", "variables"))
            outcome = Outcome(notes["status"], notes["iterations"], notes["message"])
        except (OSError, ValueError, KeyError, TypeError, EOFError, NotImplementedError, zipfile.BadZipFile):
            return None
        variables = _variables(job.model) if len(values) else []
        if (states.shape, theta.shape, len(values)) != (job.point.states.shape, job.point.theta.shape, len(variables)):
            return None
        for variable, value in zip(variables, values.tolist(), strict=True):
            variable.set_value(None if np.isnan(value) else value, skip_validation=True)
        job.point = Point(states, theta, job.point.added)
        return outcome

    def write(self, entry: Path, job: Job, outcome: Outcome) -> None:
        """Keep a solved `job`. A solver that crashed or ran out of time has finished nothing, and gets another try."""
        if outcome.status == "time_limit" or (outcome.status == "failed" and outcome.iterations is None):
            return
        iterations = None if outcome.iterations is None else int(outcome.iterations)
        notes = {"status": outcome.status, "iterations": iterations, "message": str(outcome.message)}
        values = np.array([v.value for v in _variables(job.model)] if "model" in vars(job) else [], dtype=float)
        text, draft = json.dumps({"format_version": FORMAT_VERSION, **notes}), f".{uuid.uuid4().hex}.part"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with entry.with_suffix(draft).open("wb") as file:
                np.savez(file, notes=text, states=job.point.states, theta=job.point.theta, variables=values)
            entry.with_suffix(draft).replace(entry)
        except OSError as error:
            raise InputError(
                f"Cannot write a checkpoint in {self.folder}: {error.strerror}. Free space, or choose another folder."
            ) from None

    def clear(self) -> None:
        """Remove the checkpoints, and the folder if they were all that it held."""
        with contextlib.suppress(OSError):
            for suffix in (".npz", ".*.part"):
                for path in self.folder.glob(f"fit-{'[0-9a-f]' * 32}{suffix}"):
                    path.unlink(missing_ok=True)
            self.folder.rmdir()


class NotedEdit:
    """An edit that notes what it changed. Its code would not tell: it may read any variable or file."""

    def __init__(self, edit: Edit) -> None:
        self.edit, self.effect = edit, ""

    def __call__(self, model: Any) -> object:
        before = _parts(model)
        returned = self.edit(model)
        after = _parts(model)
        changed = [
            (part.name, state, str(formula))
            for key, (part, state, formula) in after.items()
            if key not in before or before[key][1] != state or before[key][2] is not formula
        ]
        self.effect = _digest([len(after), *changed])
        return returned


def _parts(model: Any) -> dict[int, tuple[Any, object, Any]]:
    """Each part of a Pyomo model, with its settings and its formula."""
    import pyomo.environ as pyo

    parts: list[tuple[Any, object, Any]] = [
        (v, (v.bounds, v.is_continuous(), v.fixed and [v.value]), None) for v in _variables(model)
    ]
    parts += [
        (p, [pyo.value(v, exception=False) for v in p.values()], None) for p in model.component_objects(pyo.Param)
    ]
    for part in model.component_data_objects((pyo.Constraint, pyo.Objective, pyo.Expression)):
        parts.append((part, (getattr(part, "active", True), str(getattr(part, "sense", ""))), part.expr))
    return {id(part[0]): part for part in parts}


def _variables(model: Any) -> list[Any]:
    import pyomo.environ as pyo

    return list(model.component_data_objects(pyo.Var))


def _digest(parts: Iterable[object]) -> str:
    """Of every field of every part, so that nothing which a later feature adds to a problem can be overlooked."""
    digest, text = hashlib.sha256(), cache(to_text)

    def add(part: Any) -> None:
        if isinstance(part, np.ndarray):
            digest.update(repr(part.shape).encode() + part.tobytes())
        elif is_dataclass(part):
            add([type(part).__name__, *(getattr(part, f.name) for f in fields(part) if f.repr)])
        elif isinstance(part, tuple | list | dict):
            digest.update(f"[{len(part)}".encode())
            for item in part.items() if isinstance(part, dict) else part:
                add(item)
        else:
            # A function's own text holds its address.
            known = text(part) if isinstance(part, sp.Basic) else getattr(part, "__qualname__", None) or repr(part)
            digest.update(f"{known};".encode())

    add(list(parts))
    return digest.hexdigest()
