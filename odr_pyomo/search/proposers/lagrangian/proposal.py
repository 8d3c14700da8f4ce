"""Coupled coordinates of second order may be a mechanism, whose equations follow from a Lagrangian with friction.

Their solved form is a long ratio, which no growing of single terms reaches. They are proposed as a user would declare
them: a balance of forces for each coordinate, with a parameter for each term of the energies. A constant mass matrix is
left to the library, whose terms can write that law.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from odr_pyomo.checks.wording import primed
from odr_pyomo.declarations.specification import Specification
from odr_pyomo.declarations.units import makes_sense
from odr_pyomo.estimate.budget import SCREEN
from odr_pyomo.estimate.priors import BEYOND_COST, PARAMETER_COST
from odr_pyomo.objective.evaluation import partials
from odr_pyomo.objective.linearisation import linearise
from odr_pyomo.problem.findings import ResultWarning
from odr_pyomo.problem.formulas.expressions import symbol_names, to_text
from odr_pyomo.problem.names import unused
from odr_pyomo.search.growth.forms import composes
from odr_pyomo.search.proposers.alternative import Alternative, Doubt
from odr_pyomo.search.proposers.lagrangian.energies import FRICTION, Coordinate, Term, terms_of
from odr_pyomo.search.proposers.lagrangian.screen import EnergyFit, Screen
from odr_pyomo.search.terms.stage import Stage

#: The terms of one coordinate are left to the composer, and those of more than this are too many.
MOST_COORDINATES = 3
#: A state is the velocity of another if a multiple of it leaves less than this share of that one's rate.
UNEXPLAINED = 0.15
#: That multiple is one if it is within this share of one.
SAME_UNITS = 0.03
#: A position may be an angle if it spans at least so many turns. Over fewer, no sine bends.
LEAST_TURNS = 0.03


class Lagrangian(Alternative):
    """The equations of a mechanism."""


def lagrangian(specification: Specification, stage: Stage) -> Iterator[Alternative | Doubt]:
    """The best mechanism about the fit of `stage`, which may be that of a mechanism itself."""
    settings, solution, hyper = specification.search, stage.solution, stage.hyper
    if settings.declared.keys() & {"require", "exclude"}:  # those speak of terms, which a mechanism does not have
        return
    if not (settings.grow and composes(settings) and (mechanism := _mechanism(specification, stage))):
        return
    system, problems = specification.system, [solution.problem]
    inputs = [sp.Symbol(name) for name in system.inputs if name not in system.constants]
    terms, rows = terms_of(mechanism.coordinates, inputs), mechanism.rows
    # Slack that is as wide as a library's misfit hides the smaller terms.
    if not (stage.at_target or solution.problem.system.balances):
        problems.append(replace(hyper, slack=hyper.slack / settings.tightening).problem(solution.active))
    for problem in problems:
        stage.search.fitter.budget.count(SCREEN, problem, len(rows) - 1)
        try:
            screen = Screen(linearise(problem, solution.point), rows, terms, mechanism.paces)
            fit = screen.best()
        except np.linalg.LinAlgError:
            return
        if not (fit and any(entry.free_symbols for k in fit.chosen for entry in terms[k].mass.values())):
            return
        alternative = mechanism.declared(terms, fit)
        # What a mechanism has left to process noise is no part of it, and small terms would only follow that.
        if not (problem.system.balances and hyper.found_noisy.any()):
            yield alternative
        confirmed = alternative.changes["equations"] == hyper.specification.search.declared.get("equations")
        if confirmed and (pair := screen.rival(fit)):
            yield mechanism.doubt(stage, *(terms[k] for k in pair))


def is_centripetal(stage: Stage) -> bool:
    """Whether a rate holds a product of velocities, as some rate must where a mass matrix varies."""
    problem = stage.solution.problem
    velocities = {problem.system.states[e] for e, _ in _velocities(stage).values()}
    sides = problem.system.right_hand_side(stage.solution.point.theta, problem.active) if len(velocities) > 1 else ()
    return any(v in velocities and symbol_names(slope) & velocities for f in sides for v, slope in partials(f).items())


@np.errstate(all="ignore")
def _velocities(stage: Stage) -> dict[int, tuple[int, float]]:
    """For each state whose rate is a positive multiple of another state: that other, and the multiple."""
    solution, found = stage.solution, dict[int, tuple[int, float]]()
    system, states = solution.problem.system, solution.point.states
    if system.discrete or len(system.states) < 4 or solution.laplace is None:
        return {}
    rates = linearise(solution.problem, solution.point).evaluation.values[:, : len(system.states)]
    paces = rates.T @ states / np.sum(states**2, axis=0)
    left = 1 - paces**2 * np.sum(states**2, axis=0) / np.sum(rates**2, axis=0)[:, None]
    # A velocity's own rate may be a multiple of its position too, but a restoring force has the other sign.
    for d, e in sorted(np.argwhere((left < UNEXPLAINED**2) & (paces > 0)).tolist(), key=lambda pair: left[*pair]):
        if d != e and not {d, e} & {*found, *(other for other, _ in found.values())}:
            found[d] = e, float(paces[d, e])
    return dict(sorted(found.items()))


def _mechanism(specification: Specification, stage: Stage) -> Mechanism | None:
    """The coordinates of whose forces nothing is declared, if there are a few."""
    system, record = specification.system, stage.solution.problem.record
    blank = [d for d in specification.search.open_states if system.known[d] == 0]
    coordinates, rows, paces = [], [], {}
    for d, (e, pace) in _velocities(stage).items() if system.states == stage.solution.problem.system.states else ():
        position, velocity, factor = sp.Symbol(system.states[d]), sp.Symbol(system.states[e]), sp.S.One
        if e not in blank or not (d in blank or system.known[d] == velocity):
            continue
        if abs(pace - 1) > SAME_UNITS:
            paces[factor := sp.Symbol(unused(f"R_{position}", _taken(specification)))] = pace
        # Radians could not be followed if they moved by over one from point to point, so those are degrees.
        values, periodic = stage.solution.point.states[:, d], position.name in system.angles
        fast = max(np.abs(np.diff(values[span])).max() for span in record.spans) > 1
        turn = system.angles.get(position.name, 360.0 if fast else 2 * np.pi)
        phase = position if turn == 2 * np.pi else 2 * sp.pi * position / sp.Rational(str(turn))
        turning = periodic or (np.ptp(values) > LEAST_TURNS * turn and makes_sense(system, sp.sin(phase)))
        coordinates.append(Coordinate(position, velocity, factor, phase if turning else None, periodic))
        rows.append(e)
    return Mechanism(specification, coordinates, rows, paces) if 2 <= len(rows) <= MOST_COORDINATES else None


def _taken(specification: Specification) -> set[str]:
    system, declared = specification.system, specification.search.declared
    return {*system.labels, *system.by_symbol, *declared.get("parameters", ()), *declared.get("definitions", ())}


@dataclass(frozen=True, eq=False)
class Mechanism:
    specification: Specification
    coordinates: Sequence[Coordinate]
    #: The equations of the velocities.
    rows: Sequence[int]
    #: The value of each pace that is not one.
    paces: Mapping[sp.Expr, float]

    def text(self, formula: sp.Expr) -> str:
        names = primed(self.specification.system)
        return to_text(formula.xreplace({sp.Symbol(state): sp.Symbol(name) for state, name in names.items()}))

    def declared(self, terms: Sequence[Term], fit: EnergyFit) -> Alternative:
        system, declared = self.specification.system, self.specification.search.declared
        weights, parameters = self._weights(terms, fit)
        own = {name for q in self.coordinates for name in (q.position.name, q.velocity.name)}
        own |= {system.labels[name] for name in own}
        equations = {label: f for label, f in declared.get("equations", {}).items() if label.rstrip("'") not in own}
        rates = [sp.Symbol(self.text(q.velocity) + "'") for q in self.coordinates]
        for i, q in enumerate(self.coordinates):
            row = (sp.Add(*(w * term.mass.get((i, j), 0) for term, w in weights.items())) for j in range(len(rates)))
            left = sp.Add(*(mass * rate for mass, rate in zip(row, rates, strict=True)))
            right = sp.Add(*(sp.signsimp(-w * term.force.get(i, 0)) for term, w in weights.items()))
            equations[self.text(left)] = self.text(right)
            if q.velocity.name not in system.rates:
                equations[q.position.name] = self.text(q.pace * q.velocity)
        energy = sp.Add(*(w * term.formula for term, w in weights.items() if term.letter != FRICTION))
        friction = ", ".join(self.text(w * term.formula) for term, w in weights.items() if term.letter == FRICTION)
        return Lagrangian(
            f"the Lagrangian {self.text(energy)}" + f" with the friction {friction}" * bool(friction),
            {"equations": equations, "parameters": {**declared.get("parameters", {}), **parameters}},
            BEYOND_COST + sum(term.cost - PARAMETER_COST for term, w in weights.items() if w != 1),
        )

    def _weights(
        self, terms: Sequence[Term], fit: EnergyFit
    ) -> tuple[dict[Term, sp.Expr], dict[str, dict[str, float]]]:
        """Each term's weight, which is a positive parameter with its sign, and the entries of all parameters.

        Terms that are linked by the equations that they enter have no scale. Their first inertia has weight one.
        """
        from scipy.sparse.csgraph import connected_components

        chosen = sorted(fit.chosen, key=lambda k: fit.theta[k] < 0 or all(i != j for i, j in terms[k].mass))
        enters = np.array([[terms[k].enters(i) for i in range(len(self.rows))] for k in chosen])
        groups = connected_components(enters @ enters.T)[1].tolist()
        weights, counts, taken = dict[Term, sp.Expr](), Counter[str](), _taken(self.specification)
        parameters = {str(r): {"start": v, "prior_mean": v, "prior_std": abs(v)} for r, v in self.paces.items()}
        for k, group in zip(chosen, groups, strict=True):
            term, first = terms[k], chosen[groups.index(group)]
            if k == first:
                weights[term] = sp.S.One
                continue
            counts[term.letter] += 1
            name, scale = unused(f"{term.letter}{counts[term.letter]}", taken), float(fit.theta[first])
            start, width = float(fit.theta[k]) / scale, float(fit.widths[k]) / scale
            parameters[name] = {"start": abs(start), "prior_mean": 0.0, "prior_std": width}
            weights[term] = sp.Symbol(name) if start > 0 else -sp.Symbol(name)
        return weights, parameters

    def doubt(self, stage: Stage, old: Term, new: Term) -> Doubt:
        """For the case that the mechanism of `stage` is the answer."""
        old_name, new_name = (
            f"{'the friction ' * (term.letter == FRICTION)}{self.text(term.formula)}" for term in (old, new)
        )
        warning = ResultWarning(
            "ambiguous_model",
            f"The data do not settle the terms of the Lagrangian: {new_name} does about as well as {old_name}. "
            "Runs with wider swings would decide. If a coordinate is an angle, declare it under `angles`.",
        )
        balances = stage.solution.problem.system.balances
        return lambda last: warning if last.solution.problem.system.balances == balances else None
