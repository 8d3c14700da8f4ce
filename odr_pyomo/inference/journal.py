"""Checkpoints: each finished fit is a small file, named after what was asked.

A search is deterministic, so running it again asks for the same fits in the same order, finds them here, and
arrives where it stopped. A file that is missing, damaged or from another problem only means one more fit.
"""

from __future__ import annotations

import hashlib
import json
import os
import zipfile
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from odr_pyomo.errors import InputError
from odr_pyomo.problem.expressions import to_text
from odr_pyomo.problem.problem import Point, Problem, Record
from odr_pyomo.problem.system import System
from odr_pyomo.solvers.contract import Outcome

FORMAT_VERSION = 1


@lru_cache(maxsize=1)
def _fingerprint(system: System, record: Record) -> bytes:
    relations, expressions = system.relations, (*system.known, *(c.expression for c in system.columns))
    terms = {c.term: None for c in system.coefficients}
    digest = hashlib.sha256(repr((system.names, [to_text(e) for e in (*expressions, *terms)], record.rule)).encode())
    data = (record.times, record.point, record.column, record.value, record.inputs, record.known)
    for array in (*data, relations.matrix, relations.offset, relations.equal, system.state_lower, system.state_upper):
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


@dataclass(frozen=True)
class Journal:
    folder: Path

    def __post_init__(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot keep checkpoints in {self.folder}: {error.strerror}. Choose another.") from None

    def entry(self, problem: Problem, start: Point, *settings: object) -> Path:
        """The file for one fit. Estimated numbers enter rounded, since a restored fit may differ in the last digits."""
        sizes = [problem.measurement_std.mean(), *problem.dynamics_std.mean(axis=0), np.abs(start.states).mean()]
        numbers = np.concatenate(
            [sizes, problem.correlation, problem.process_noise, problem.prior_std, problem.prior_mean]
        )
        text = repr(
            ([f"{x:.4e}" for x in numbers], [f"{x:.2e}" for x in start.theta], problem.active.tolist(), settings)
        )
        name = hashlib.sha256(_fingerprint(problem.system, problem.record) + text.encode()).hexdigest()
        return self.folder / f"fit-{name[:32]}.npz"

    def read(self, entry: Path, like: Point) -> tuple[Point, Outcome] | None:
        try:
            with np.load(entry, allow_pickle=False) as stored:
                notes, states, theta = json.loads(str(stored["notes"])), stored["states"], stored["theta"]
            if notes["format_version"] > FORMAT_VERSION or (states.shape, theta.shape) != (
                like.states.shape,
                like.theta.shape,
            ):
                return None
            return Point(states, theta, notes["added"]), Outcome(notes["status"], notes["iterations"], notes["message"])
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            return None

    def write(self, entry: Path, point: Point, outcome: Outcome) -> None:
        notes = {"format_version": FORMAT_VERSION, "added": dict(point.added), "status": outcome.status}
        notes |= {"iterations": outcome.iterations, "message": outcome.message}
        partial = entry.with_suffix(f".{os.getpid()}.part")
        try:
            with partial.open("wb") as file:
                np.savez(file, notes=json.dumps(notes), states=point.states, theta=point.theta)
            partial.replace(entry)
        except OSError as error:
            raise InputError(
                f"Cannot write a checkpoint in {self.folder}: {error.strerror}. Free space, and rerun."
            ) from None

    def clear(self) -> None:
        """Remove the checkpoints, and the folder if they were all that it held."""
        for path in (*self.folder.glob("fit-*.npz"), *self.folder.glob("fit-*.part")):
            path.unlink(missing_ok=True)
        if not any(self.folder.iterdir()):
            self.folder.rmdir()
