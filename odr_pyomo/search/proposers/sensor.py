"""A sensor may show a shape of the state, and not the state: its size, its square, one side of it, or a saturation.

A linear plant behind each shape is fitted by simulation error, and its rival is the same with no shape. The winner
gives only the shape, the order and a first course of the hidden state. The search then finds that state's equation.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from odr_pyomo.declarations.courses import Course
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.estimate.budget import SENSOR
from odr_pyomo.estimate.linear.sensors import PLAIN, SENSORS, SensorSamples, Wiener, by_order
from odr_pyomo.estimate.noise.smoothing import first_noise
from odr_pyomo.problem.arrays import Floats
from odr_pyomo.problem.problem import Record, Run
from odr_pyomo.search.proposers.alternative import Alternative
from odr_pyomo.search.proposers.followers import EXPLAINED, STRUCTURE_COST, may_add_a_state, namer
from odr_pyomo.search.proposers.order import HIGHEST, ORDER_COST, has_inputs
from odr_pyomo.search.terms.stage import Stage

#: The sketch takes the start of each run, up to this many steps in all. Each run brings unknowns, so they must be few.
MOST_STEPS, MOST_RUNS = 1500, 8
#: A higher order must leave this share of the error.
BETTER = 0.9
#: Each of these says what the measured column's own equation is like.
OF_THE_COLUMN = {"equations", "hidden", "observations", "order", "initial", "libraries", "require", "terms"}


def sensor_shape(specification: Specification, stage: Stage) -> Iterator[Alternative]:
    system, declared = specification.system, specification.search.declared
    alone = len(system.columns) == 1 and has_inputs(system) and len(specification.record.runs) <= MOST_RUNS
    if not (alone and may_add_a_state(specification, stage)) or declared.keys() & OF_THE_COLUMN:
        return
    scales, model = _Scales.of(specification.record), None
    noise = first_noise(stage.hyper.measurement.series(0)) / scales.spread
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        model = _sketched(stage, scales.samples(specification.record), noise) if scales.inputs else None
    if model:
        yield _alternative(specification, scales, model)


def _sketched(stage: Stage, samples: SensorSamples, noise: float) -> Wiener | None:
    """The best model with a shape, if that takes up much of what a linear one leaves beyond the `noise`."""
    plain = min(model.rmse for model in by_order(samples, PLAIN, HIGHEST))
    most = plain * np.exp(-2 * STRUCTURE_COST / len(samples.y))
    if most < noise:
        return None
    stage.search.fitter.budget.count(SENSOR, stage.solution.problem, len(SENSORS))
    models = [model for sensor in SENSORS for model in by_order(samples, sensor, HIGHEST)]
    least = min(model.rmse for model in models)
    best = min((model for model in models if BETTER * model.rmse <= least), key=lambda model: (model.order, model.rmse))
    return best if best.rmse < most and plain**2 - best.rmse**2 > EXPLAINED * (plain**2 - noise**2) else None


@dataclass(frozen=True)
class _Scales:
    """The units of the sketch."""

    step: float
    mean: float
    spread: float
    #: The mean and the spread of each input that varies, by its place.
    inputs: Mapping[int, tuple[float, float]]

    @classmethod
    def of(cls, record: Record) -> _Scales:
        gaps = np.concatenate([np.diff(np.unique(run.time)) for run in record.runs])
        inputs = {k: (float(u.mean()), float(u.std())) for k, u in enumerate(record.inputs) if np.ptp(u)}
        return cls(float(np.median(gaps)), float(record.value.mean()), float(record.value.std()), inputs)

    def drive(self, run: Run, most: float = np.inf) -> Floats:
        count = int(min(float(np.ptp(run.mesh)) / self.step + 2, most))
        middles = run.mesh[0] + self.step * (np.arange(count) + 0.5)
        return np.column_stack([(run.signals[k](middles) - mean) / size for k, (mean, size) in self.inputs.items()])

    def samples(self, record: Record) -> SensorSamples:
        """Each value at the step that is nearest to it."""
        drives, rows, values = list[Floats](), [], []
        for run in record.runs:
            drive, own = self.drive(run, MOST_STEPS / len(record.runs)), (run.time - run.mesh[0]) / self.step
            kept = np.round(own) < len(drive)
            rows.append(np.round(own[kept]).astype(np.intp) + sum(map(len, drives)))
            values.append(run.value[kept])
            drives.append(drive)
        return SensorSamples(drives, np.concatenate(rows), (np.concatenate(values) - self.mean) / self.spread)


def _alternative(specification: Specification, scales: _Scales, model: Wiener) -> Alternative:
    from scipy.interpolate import CubicSpline

    system, declared, name = specification.system, specification.search.declared, namer(specification)
    x, column, sensor = name("x"), system.columns[0].name, model.sensor
    gain, offset = scales.spread * model.gain, scales.mean + scales.spread * model.offset
    parameters: dict[str, Any] = {name("offset"): {"start": offset, "prior_mean": offset, "prior_std": scales.spread}}
    shape, unit = sensor.formula.format(x=x), abs(gain) ** (1 / sensor.power) if sensor.power else 1.0
    if not sensor.power:
        parameters[name("gain")] = {"start": abs(gain), "prior_mean": abs(gain), "prior_std": abs(gain)}
        shape = f"{name('gain')}*{shape}"

    def follow(record: Record, _: Mapping[str, Floats]) -> Floats:
        drives = [scales.drive(run) for run in record.runs]
        courses = np.split(unit * model.state(drives), np.cumsum([len(drive) for drive in drives]))
        curves = (CubicSpline(scales.step * np.arange(len(own)), own) for own in courses[:-1])
        return np.concatenate([curve(run.mesh - run.mesh[0]) for curve, run in zip(curves, record.runs, strict=True)])

    changes = {
        "states": [],
        "hidden": [x],
        "order": {x: model.order},
        "observations": {system.labels[column]: f"{name('offset')} {'+' if gain > 0 else '-'} {shape}"},
        "parameters": {**declared.get("parameters", {}), **parameters},
        "initial": {x: {"guess": Course(follow)}},
    }
    description = f"a sensor of {column} that {sensor.name}, after a state of order {model.order}"
    return Alternative(description, changes, STRUCTURE_COST + ORDER_COST * (model.order - 1), recasts=True)
