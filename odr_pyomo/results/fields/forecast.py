"""A field's forecast, from the denoised field or from a profile that is given."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from odr_pyomo.declarations.fields import edges
from odr_pyomo.declarations.keywords import number, positive, resolve, table, whole
from odr_pyomo.errors import InputError, blame
from odr_pyomo.estimate.fields.scattered import first_profile
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.fields.findings import FieldFindings
from odr_pyomo.problem.fields.grid import Grid, nodes
from odr_pyomo.problem.fields.law import Law, evaluate
from odr_pyomo.problem.fields.space import FREE, VALUES, Boundary
from odr_pyomo.problem.limits import MAX_ROWS
from odr_pyomo.results.fields.analysis import FieldAnalysis
from odr_pyomo.simulation import fields as simulation

#: The rows of a forecast that is given no `step`, and the most draws behind its band.
TIMES, MOST_SAMPLES = 100, 1000
#: The share of a profile's variance in its second differences above which the grid does not resolve it.
RIPPLED = 0.3


@dataclass(frozen=True, eq=False)
class Field:
    """States on a grid. `field["u"]` is an array with time as its first axis, and then those of `space`."""

    t: Floats
    space: dict[str, Floats]
    values: dict[str, Floats]
    #: A 95% band for the errors of the coefficients, where draws were asked for.
    lower: dict[str, Floats] = field(default_factory=dict)
    upper: dict[str, Floats] = field(default_factory=dict)
    messages: tuple[str, ...] = ()

    @staticmethod
    def of(findings: FieldFindings, grid: Grid, **rest: Any) -> Field:
        space = dict(zip(findings.space.axes, grid.axes[1:], strict=True))
        return Field(grid.axes[0], space, dict(zip(findings.system.states, grid.values, strict=True)), **rest)

    def __getitem__(self, name: str) -> Floats:
        return self.values[resolve(name, {own: own for own in self.values}, "state")]

    def _arrays(self) -> dict[str, Floats]:
        bands = {f"{name}_{side}": own for side in ("lower", "upper") for name, own in getattr(self, side).items()}
        return self.values | bands

    def to_frame(self) -> Any:
        """A long table, as `discover` reads one."""
        import pandas as pd

        places = dict(zip(("t", *self.space), nodes((self.t, *self.space.values())).T, strict=True))
        return pd.DataFrame(places | {name: own.ravel() for name, own in self._arrays().items()})

    def to_xarray(self) -> Any:
        """An xarray Dataset."""
        try:
            import xarray
        except ImportError:
            raise InputError("`to_xarray` needs xarray. Run: pip install xarray") from None
        axes = {"t": self.t, **self.space}
        return xarray.Dataset({name: (tuple(axes), own) for name, own in self._arrays().items()}, axes)

    def __repr__(self) -> str:
        shape = " × ".join(f"{len(axis)} {name}" for name, axis in {"t": self.t, **self.space}.items())
        return f"Field({', '.join(self.values)} on {shape})"


def profile(grid: Grid, time: float, axes: tuple[Floats, ...]) -> Floats:
    """A row for each quantity of `grid`, at one time and on `axes`."""
    return grid.at(nodes((np.array([time]), *axes))).T


def declared_edges(findings: FieldFindings, boundary: Any) -> tuple[Boundary, ...]:
    """Those of `boundary`, and for a field that it leaves out those of the fit. "measured" leaves them all free."""
    space, labels = findings.space, findings.system.labels
    if isinstance(boundary, str) and boundary == edges.MEASURED:
        return (Boundary(),) * len(space.fields)
    given = edges.by_field(boundary, space, labels, "boundary")
    parsed = zip(space.fields, edges.boundaries(given, space, labels), findings.boundaries, strict=True)
    return tuple(new if name in given else old for name, new, old in parsed)


def run_forward(
    findings: FieldFindings,
    theta: Floats,
    run: int,
    boundaries: Sequence[Boundary],
    along: Grid,
    start: Floats,
    start_time: float,
    times: Floats,
) -> Grid:
    """On the places of `along`, whose values a free edge follows. It ends at the last of `times` that is reached."""
    system, space, axes = findings.system, findings.space, along.axes[1:]
    own = [boundaries[space.fields.index(system.rates.get(state, state))] for state in system.states]
    highest, places = order_in_space(findings), nodes(axes)
    held: Mask = np.zeros((len(own), *map(len, axes)), dtype=bool)
    for d, boundary in enumerate(own):
        if highest and boundary.kind in (FREE, VALUES):
            width = 1 if boundary.kind == VALUES else min(2 + (highest - 1) // 2, (min(map(len, axes)) - 1) // 2)
            held[d] = True
            held[d][(slice(width, -width),) * len(axes)] = False
    held = held.reshape(len(own), -1)
    outer = np.flatnonzero(held.any(axis=0))
    high = (places[outer] == [axis[-1] for axis in axes]).any(axis=1)
    followed, known = along.values.reshape(len(own), len(along.axes[0]), -1)[..., outer], places[outer].T

    def given(time: float) -> Floats:
        values, place = np.zeros(held.shape), float(np.interp(time, along.axes[0], np.arange(len(along.axes[0]))))
        before = min(int(place), len(along.axes[0]) - 2)
        values[:, outer] = followed[:, before] + (place - before) * (followed[:, before + 1] - followed[:, before])
        for d, boundary in enumerate(own):
            if boundary.kind == VALUES:
                names = dict(zip(space.coordinates, (time, *known), strict=True))
                ends = (end.diff(space.time) if system.states[d] in system.rates else end for end in boundary.values)
                lower, upper = (evaluate(end, names) for end in ends)
                values[d, outer] = np.where(high, upper, lower)
        return values

    law, kinds = Law(system), [boundary.kind for boundary in own]
    equations = law.summands(theta, findings.active, run), law.constants(theta, run)
    motion = simulation.Motion(space, system.states, axes, kinds, *equations, held, given)
    sizes = np.maximum(np.abs(along.values).reshape(len(own), -1).max(axis=1), np.abs(start).max(axis=1)) + 1e-300
    states = simulation.run(motion, start, start_time, times, sizes)
    return Grid(
        (times[: len(states)], *axes), np.moveaxis(states, 0, 1).reshape(len(own), len(states), *map(len, axes))
    )


def order_in_space(findings: FieldFindings) -> int:
    return max(findings.space.order_of(term) for _, term in findings.system.summands(findings.active))


def check_edges(findings: FieldFindings, boundaries: Sequence[Boundary], may_follow: bool) -> None:
    """Refuse a forecast that the edges do not determine."""
    highest = order_in_space(findings)
    for name, boundary in zip(findings.space.fields, boundaries, strict=True) if highest else ():
        if boundary.kind == FREE and not may_follow:
            raise InputError(
                f'A forecast of {name} needs its boundary conditions. Give boundary="periodic", "no_flux", or '
                f'{{"{name}": [0, 1]}}. Within the times of the data, "measured" takes the edges from them.'
            )
        if boundary.kind == VALUES and highest > 2:
            raise InputError(
                f"One value at each end does not determine an equation of order {highest}. "
                'Give boundary="periodic" or "no_flux", or within the times of the data "measured".'
            )


def troubles(grid: Grid, times: Floats) -> list[str]:
    """Why a run is not to be trusted."""
    if len(grid.axes[0]) < len(times):
        return [f"The forecast blew up, or became too stiff, before the time {times[len(grid.axes[0])]:.6g}."]
    last = grid.values[:, -1]
    ripples = [np.abs(np.diff(last, 2, axis=a)).reshape(len(last), -1).max(axis=1) for a in range(1, last.ndim)]
    if (np.max(ripples, axis=0) > RIPPLED * np.ptp(grid.values.reshape(len(last), -1), axis=1) + 1e-300).any():
        return ["The forecast has detail as fine as the grid, such as a shock, and is inaccurate there."]
    return []


def _times(begin: float, until: Any, step: Any, times: Any) -> Floats:
    if (until is None) == (times is None) or (times is not None and step is not None):
        raise InputError("Give either `until`, with any `step`, or `times`.")
    if times is not None:
        wanted = np.array([number(time, "times") for time in np.ravel(times).tolist()])
        if not len(wanted) or (np.diff(wanted) <= 0).any() or wanted[0] < begin:
            raise InputError(f"`times` must rise, from the start at {begin:g} on. For earlier ones give `start_time`.")
        return wanted
    if (end := number(until, "until")) <= begin:
        raise InputError(f"`until` is {end:g}, but the forecast starts at {begin:g}. Raise it, or give `start_time`.")
    count = TIMES if step is None else (end - begin) / positive(step, "step")
    if count > MAX_ROWS:
        raise InputError(f"That `step` gives over {MAX_ROWS:,} times. Raise it.")
    return np.linspace(begin, end, TIMES + 1) if step is None else begin + step * np.arange(int(count + 1e-9) + 1)


def _start(result: FieldAnalysis, run: int, start: Any, time: float) -> Floats:
    findings, grid = result.findings, result.findings.states[run]
    space, states, axes = findings.space, findings.system.states, grid.axes[1:]
    values = profile(grid, time, axes)
    entries = dict.fromkeys(space.fields, start) if isinstance(start, str) else table(start, None, "start")
    for label, entry in entries.items():
        d = states.index(resolve(label, {name: findings.system.labels[name] for name in states}, "state", "start"))
        with blame("start", label):
            if isinstance(entry, str) and entry == edges.MEASURED and states[d] in space.fields:
                values[d] = first_profile(result.samples[run], space.fields.index(states[d]), axes)
            elif np.ndim(entry):
                if np.shape(entry) != grid.shape[1:] or np.asarray(entry).dtype.kind not in "iuf":
                    raise InputError(
                        f"The start of {label} must be numbers of the shape {grid.shape[1:]}, as in `denoised`."
                    )
                values[d] = np.ravel(entry)
            else:
                formula = edges.of_place(entry, space, f"A start is a formula of {', '.join(space.axes)}, or an array.")
                values[d] = evaluate(formula, dict(zip(space.coordinates, (time, *nodes(axes).T), strict=True)))
    if not np.isfinite(values).all():
        raise InputError("The start is not finite at every place. Change it.")
    return values


@np.errstate(all="ignore")
def simulate(result: FieldAnalysis, run: int, boundary: Any, samples: int, seed: int, when: Mapping[str, Any]) -> Field:
    """`when` holds `until`, `step`, `times`, `start` and `start_time`."""
    findings, grid = result.findings, result.findings.states[run]
    first, last = grid.axes[0][[0, -1]].tolist()
    begin = last if when["start"] is None else first
    if when["start_time"] is not None:
        begin = number(when["start_time"], "start_time")
    elif when["start"] is not None and when["times"] is not None and np.size(when["times"]):
        begin = number(np.ravel(when["times"]).tolist()[0], "times")
    if when["start"] is None and not first <= begin <= last:
        raise InputError(f"The field is known from the time {first:g} to {last:g}. Start there, or give `start`.")
    times, boundaries = _times(begin, when["until"], when["step"], when["times"]), declared_edges(findings, boundary)
    if len(times) * grid.values[:, 0].size > 5 * MAX_ROWS:
        raise InputError(f"The forecast would hold over {5 * MAX_ROWS:,} values. Ask for fewer times.")
    measured = isinstance(boundary, str) and boundary == edges.MEASURED
    check_edges(findings, boundaries, measured and first <= begin and times[-1] <= last + 1e-9 * (last - first))
    start = _start(result, run, when["start"], begin)
    centre = run_forward(findings, findings.theta, run, boundaries, grid, start, begin, times)
    messages, reached = troubles(centre, times), centre.axes[0]
    count, squares, kept = whole(samples, "samples", most=MOST_SAMPLES), np.zeros(centre.values.shape), 0
    generator, theta = np.random.default_rng(whole(seed, "seed")), findings.theta.copy()
    for _ in range(count if len(reached) and findings.active.any() else 0):
        std = np.maximum(findings.std[findings.active], 1e-300)
        steps = generator.multivariate_normal(0 * std, findings.covariance / std / std[:, None], check_valid="ignore")
        theta[findings.active] = findings.theta[findings.active] + std * steps
        draw = run_forward(findings, theta, run, boundaries, grid, start, begin, reached)
        if draw.shape == centre.shape:
            squares, kept = squares + (draw.values - centre.values) ** 2, kept + 1
    if kept < count and len(reached) and findings.active.any():
        messages.append(f"{count - kept} of {count} draws blew up, and the band leaves them out.")
    half, states = 1.96 * np.sqrt(squares / max(kept, 1)), findings.system.states
    sides = {"lower": centre.values - half, "upper": centre.values + half} if kept else {}
    bands = {side: dict(zip(states, values, strict=True)) for side, values in sides.items()}
    return Field.of(findings, centre, **bands, messages=tuple(messages))
