"""The whole search of one reading: its ladder, the race of its noise models, and the last choice of terms."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from odr_pyomo.discretisation import mesh
from odr_pyomo.errors import ConvergenceError
from odr_pyomo.estimate.entries import carried_point
from odr_pyomo.estimate.noise.correlation import overcounting
from odr_pyomo.objective.innovations import left_over
from odr_pyomo.problem.findings import Considered
from odr_pyomo.problem.problem import Point
from odr_pyomo.search.noise_models import raced
from odr_pyomo.search.terms.greedy import Search
from odr_pyomo.search.terms.ladder import Ladder
from odr_pyomo.search.terms.stage import Stage
from odr_pyomo.search.terms.state import model_of


class Schedule(Ladder):
    #: Each noise model that `finish` has turned down.
    outscored: tuple[Considered, ...] = ()

    def confirm(self, part: Schedule, last: Stage, grow: bool = False) -> Stage:
        """Finish from the `last` stage of a search on a `part` of the record, or under other noise levels."""
        (hyper, point, _), found = self.first_look, last.hyper.specification
        noise = replace(hyper.specification.noise, prior_std=found.noise.prior_std)
        settings = replace(self.settings, declared=found.search.declared)  # its library may have been widened
        whole = replace(found, record=self.specification.record, noise=noise, search=settings)
        start = Point(point.states, part.theta(last.solution))
        hyper = replace(hyper, specification=whole, slack=np.maximum(hyper.slack, last.hyper.slack)).with_prior_at(
            start
        )
        self._rest, self.confirming = (whole.system, start.theta), True
        self._grows = grow and self.settings.grow
        # A misfit's gain grows with the length of the record.
        longer = len(self.specification.record.value) / len(part.specification.record.value)
        self.lack_of_fit = np.sqrt(1 + (part.lack_of_fit**2 - 1) * longer)
        search = Search(self.fitter, hyper, self.fitter.fit(hyper.problem(last.solution.active), start))
        self.stages = [first := self._finished(search)]
        if last.hyper.found_noisy.any() and part.stages[-1].score > last.score + self.settings.decisive:
            # A part that has ruled out exact dynamics has done so for the whole.
            loose = replace(self._learned(first), slack=last.hyper.slack, noisy=last.hyper.noisy)
            if (stage := self.settle(self.stage_under(loose, first.solution, process=True), True)).solution.converged:
                return self.under_wider_noise(stage)
        self.stages = self.tightened(first, self.settings.tightening**2)
        # Where process noise has beaten correlated errors on the part, they get no second try.
        return self.finish(correlated=not last.tuned.hyper.found_noisy.any())

    def finish(self, correlated: bool = True) -> Stage:
        """The last search under the best noise model. `correlated` errors may be among those that are tried."""
        self.grow_ladder()
        queue = raced(self, correlated)
        best = queue.leader.stage
        self.outscored = tuple(each for each in queue.considered() if each.description != best.noise_model)
        if best.solution.laplace is None:
            raise ConvergenceError(f"No fit converged. {best.solution.outcome.advice}")
        return self.under_wider_noise(best) if best.hyper.found_noisy.any() else best

    def with_terms_of(self, other: Stage) -> Stage | None:
        """The last stage with the terms that `other` has chosen, and their probabilities, if its library holds them."""
        hyper, chosen = self.stages[-1].tuned.hyper, other.solution
        system = hyper.specification.system
        if (active := model_of(chosen).within(system)) is None:
            return None
        start = carried_point(chosen.point, chosen.problem.system, system)
        solution = self.fitter.fit(hyper.problem(active), mesh.moved(start, chosen.problem.record, hyper.record))
        search = Search(self.fitter, hyper, solution, final=True, predicted=other.search.models())
        return self._finished(search) if solution.converged else None

    def under_wider_noise(self, stage: Stage) -> Stage:
        """Choose the terms again under wider σ's, where no noise model has left the residuals independent.

        Correlated residuals make every gain in fit look larger than it is, and so let in small false terms.
        Under exact dynamics those have also taken up some of the residuals, so the choice is made again for as
        long as terms leave.
        """
        hyper, solution, own = stage.tuned.hyper, stage.solution, stage.tuned.hyper.measurement
        if not (stage.search.predicted and self.settings.uses("wider_noise")):
            return stage
        correlation = max(left_over(solution.problem, solution.point).values(), default=0.0)
        if (factor := max(overcounting(correlation), self.lack_of_fit * self.settings.uses("lack_of_fit"))) == 1:
            return stage
        wider = replace(own, level=factor * own.level, outlier_size=factor * own.outlier_size)
        wide = replace(hyper, measurement=wider, slack=factor * hyper.slack, noisy=hyper.noisy & False)
        search = Search(self.fitter, wide, self.fitter.fit(wide.problem(solution.active), solution.point), final=True)
        if not search.run().converged:
            return stage
        self.path += search.path
        refit = self.fitter.fit(hyper.problem(search.best.active), search.best.point)
        if not refit.converged:
            return stage
        tuned = self.tune(hyper, refit, self.settings.tuning_with_process, process=hyper.noisy)
        chosen, fewer = Stage(search, tuned, refit), refit.active.sum() < solution.active.sum()
        again = fewer and not hyper.noisy.any() and self.settings.uses("wider_again")
        return self.under_wider_noise(chosen) if again else chosen
