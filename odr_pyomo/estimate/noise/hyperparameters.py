"""Everything about a problem but its terms: the mesh and every σ.

    σdt² = slack² / h + floor²

`slack` is in the units of process noise, so it means the same on any mesh. It is process noise proper only
where `noisy`; elsewhere it just softens the constraint while the search finds its way.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.discretisation.clock import density, rate_factor
from odr_pyomo.discretisation.delays import history_std
from odr_pyomo.discretisation.rules import operators, scheme_of
from odr_pyomo.errors import InputError, blame
from odr_pyomo.estimate.noise.measurement import MeasurementNoise
from odr_pyomo.estimate.priors import automatic_prior
from odr_pyomo.objective.evaluation import NUMPY, translate
from odr_pyomo.problem.arrays import Floats, Mask
from odr_pyomo.problem.experiment import Effect, correlated_pairs
from odr_pyomo.problem.problem import Point, Problem, Record
from odr_pyomo.problem.system import System
from odr_pyomo.problem.tangent import Tangent

#: At the tightest slack, a state may drift over a run by this share of the standard error of its mean.
TIGHTEST_DRIFT = 0.3
#: A run of more samples is held no tighter than one of this many. That would narrow the error bars a little, at
#: the price of a finer mesh and several times the work.
LONGEST_HELD = 100_000
#: Until a fit shows more, the runs of a population are taken to differ by this share of the typical value.
FIRST_SPREAD = 0.3


@dataclass(frozen=True, eq=False)
class Hyperparameters:
    """See the module. Vectors are by state, but for the prior's, which are over θ."""

    specification: Specification
    record: Record
    measurement: MeasurementNoise
    #: The standard deviation of each state along the trajectory, and the rms of its derivative.
    spread: Floats
    rate: Floats
    slack: Floats
    noisy: Mask
    prior_mean: Floats
    prior_std: Floats
    #: σdt as declared outright, or the truncation error that the mesh leaves. Mesh points × states.
    floor: Floats | float = 0.0
    #: The standard deviation of the population behind each of the system's effects, once it has been tuned.
    tuned_spreads: tuple[float, ...] | None = None
    tuned_correlations: tuple[float, ...] = ()
    tangent: Tangent | None = None

    @property
    def spreads(self) -> tuple[float, ...]:
        system = self.specification.system
        return self.tuned_spreads or tuple(first_spread(system, effect) for effect in system.effects)

    @cached_property
    def precision(self) -> Floats:
        """How well one sample gives each state. A hidden state is taken to be like the measured ones."""
        measurement, direct = self.measurement, self.specification.system.direct
        relative = [level / measurement.series(c).value.std() for c, level in enumerate(measurement.typical)]
        precision = self.spread * np.median(relative)
        precision[direct[direct >= 0]] = measurement.typical[direct >= 0]
        precision[self.specification.system.effect_states] = np.array(self.spreads) / 5
        return precision

    @property
    def _best_sample(self) -> float:
        """The σ of the most precise measurement, as a share of its column's level."""
        return max(float(self.measurement.shape.min()), 1e-3)

    @property
    def tightest(self) -> Floats:
        """A slack that the data cannot tell from none."""
        samples = self.specification.record
        root = np.sqrt(len(samples.times) * samples.steps.sum()) / len(samples.runs)
        root *= min(LONGEST_HELD * len(samples.runs) / len(samples.times), 1.0)
        return TIGHTEST_DRIFT * self._best_sample * self.precision / root

    @property
    def estimated(self) -> Mask:
        """The states whose σdt is found from the data."""
        noise = self.specification.noise
        return np.isnan(noise.process) & (noise.dynamics_std is None)

    @property
    def found_noisy(self) -> Mask:
        """The states with process noise that was not declared."""
        return self.noisy & self.estimated

    @property
    def time_scale(self) -> float:
        """The shortest time in which a state crosses its spread."""
        return float(np.min(self.spread / self.rate))

    @property
    def target(self) -> Floats:
        """The slack as declared, and the tightest where it is not."""
        return np.where(self.estimated, self.tightest, np.nan_to_num(self.specification.noise.process))

    def softened(self, by: float = 1.5) -> bool:
        """Whether some slack, `by` times the target or more, is there only to help the search."""
        return bool(np.any((self.slack > by * self.target) & ~self.noisy))

    @cached_property
    def _problem(self) -> Problem:
        system, record = self.specification.system, self.record
        step = np.where(record.steps > 0, record.steps, np.inf)[:, None]
        slack = self.slack * system.dynamic  # a constant stays so, however soft the dynamics are
        # On a log-spaced clock a mere softening is spread evenly over the decades. Process noise is even in time.
        even = np.where(self.noisy, 1.0, density(record)[:, None])
        return Problem(
            system=system,
            record=record,
            active=system.required,
            measurement_std=self.measurement.std,
            correlation=self.measurement.correlation,
            dynamics_std=np.hypot(slack * np.sqrt(even) / np.sqrt(step), self.floor * system.dynamic),
            process_noise=slack * self.noisy,
            # Under proportional noise, midway between the typical and the best sample keeps S well conditioned.
            state_std=np.hypot(
                self.precision * np.sqrt(self._best_sample) ** system.dynamic, slack * np.sqrt(record.steps.mean())
            ),
            prior_mean=self.prior_mean,
            prior_std=self.prior_std,
            marginal=scheme_of(record).marginal,
            working=self.measurement.working,
            spreads=self.spreads,
            effect_correlations=self.tuned_correlations or (0.0,) * len(correlated_pairs(system.effects)),
            tangent=self.tangent,
        )

    def problem(self, active: Mask) -> Problem:
        problem = replace(self._problem, active=active)
        if np.any(unknown := history_std(problem.system, self.record, active, self.rate)):
            return replace(problem, dynamics_std=np.hypot(problem.dynamics_std, unknown))
        return problem

    def with_prior_at(self, point: Point) -> Hyperparameters:
        """With each undeclared σp sized to its term at `point`."""
        declared = self.specification.noise.prior_std
        rate = self.rate * rate_factor(self.record)
        mean, std = automatic_prior(self.specification.system, self.record, point, self.spread, rate)
        return replace(self, prior_mean=mean, prior_std=np.where(np.isnan(declared), std, declared))

    def with_room_for(self, theta: Floats, active: Mask) -> Hyperparameters:
        """With any undeclared prior widened that `theta` lies out in, so that it does not pull on the estimate."""
        distance = np.abs(theta - self.prior_mean)
        cramped = active & np.isnan(self.specification.noise.prior_std) & (distance > self.prior_std)
        return replace(self, prior_std=np.where(cramped, 3 * distance, self.prior_std)) if cramped.any() else self


def first_spread(system: System, effect: Effect) -> float:
    if effect.spread or effect.log:
        return effect.spread or FIRST_SPREAD
    return FIRST_SPREAD * (abs(system.parameter(system.by_symbol[effect.of][0]).start) or 1.0)


@np.errstate(all="ignore")
def declared_floor(specification: Specification, record: Record) -> Floats | float:
    """σdt on the mesh of `record` where it is declared outright, else zero."""
    declared, system = specification.noise.dynamics_std, specification.system
    if declared is None:
        return 0.0
    live, floor = operators(record).live, np.zeros((len(record.times), len(system.states)))
    with blame("dynamics_std"):
        if isinstance(declared, tuple):
            for d, formula in enumerate(declared):
                floor[:, d] = translate(formula)({system.time: record.times}, NUMPY)
        else:
            values = declared[:, None] if declared.ndim == 1 and len(declared) != floor.shape[1] else declared
            rows = live if values.ndim == 2 and len(values) == live.sum() else np.ones_like(live)
            try:
                floor[rows] = values
            except ValueError:
                raise InputError(
                    f"`dynamics_std` has shape {declared.shape}. Give one number, one for each of the "
                    f"{floor.shape[1]} states, or an array with {live.sum()} rows (those of η) or {len(live)} "
                    "(the sample times) and a column for each state."
                ) from None
        floor[~live] = 0.0
        for n in np.flatnonzero(~(np.isfinite(floor) & (floor >= 0)).all(axis=1))[:1]:
            raise InputError(
                f"`dynamics_std` must be finite and not negative, but is {floor[n]} at time {record.times[n]:g}."
            )
    return floor


def mesh_is_fixed(specification: Specification) -> bool:
    """Only a rule that knows its error has its mesh refined, and not under a σdt that is given row by row."""
    declared, count = specification.noise.dynamics_std, len(specification.system.states)
    by_row = isinstance(declared, np.ndarray) and declared.size not in (1, count)
    return by_row or scheme_of(specification.record).error is None
