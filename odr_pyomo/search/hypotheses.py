"""Every kind of hypothesis that the queue is offered, and when. To add one, list it in `PROPOSERS`."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from odr_pyomo.declarations.specification import Specification
from odr_pyomo.search.proposers import (
    challenges,
    delay,
    drift,
    earlier,
    hidden,
    hysteresis,
    inputs,
    jump,
    lawless,
    limit,
    network,
    order,
    proportional,
    sensor,
)
from odr_pyomo.search.proposers.alternative import Alternative, Doubt
from odr_pyomo.search.proposers.lagrangian.proposal import Lagrangian, is_centripetal, lagrangian
from odr_pyomo.search.proposers.restarts import restarts
from odr_pyomo.search.queue import Look, Proposer
from odr_pyomo.search.reading import Reading
from odr_pyomo.search.terms.stage import Stage

Propose = Callable[[Specification, Stage], Iterable[Alternative | Doubt]]


def _with_these_states(leader: Reading) -> Reading:
    """Before it was reread: a dead time or another interpolation may only have stood in for a state."""
    return next(reading for reading in leader.lineage if not reading.alternative.rereads or not reading.parent)


def _before_the_search(leader: Reading) -> Reading:
    """A guess that was made then may have misled every choice since."""
    return next(reading for reading in leader.lineage if reading.alternative.withdraws or reading is leader.earliest)


def _before_its_lagrangian(leader: Reading) -> Reading:
    """A mechanism is chosen again about its own fit, which shows smaller terms than a library's did."""
    return leader.parent if leader.parent and isinstance(leader.alternative, Lagrangian) else leader


def _may_lack_a_state(leader: Reading) -> bool:
    """A driven rig is asked at once, since growing is dear there. One channel seldom lacks only terms after a round."""
    system, look = leader.specification.system, len(leader.scores) - 1
    if leader.finished or leader.schedule.exact:
        return leader.finished
    seen = len(leader.specification.moving) == 1 or bool(leader.stage and leader.stage.leaves_a_pattern)
    return order.has_inputs(system) or (look == Look.GROWN and seen)


def _has_raced_its_orders(leader: Reading) -> bool:
    """Hysteresis can imitate a higher order. A driven rig gets both at once, and any other record its orders first."""
    return not leader.settled and leader.finished != order.has_inputs(leader.specification.system)


def _of(
    propose: Propose,
    *after: Look,
    softest: bool = False,
    base: Callable[[Reading], Reading] = lambda leader: leader,
    when: Callable[[Reading], bool] = lambda _: True,
) -> Proposer:
    """Further terms may have taken up part of a misfit, so with `softest` the first stage's model is shown first."""

    def proposals(base: Reading, leader: Reading) -> Iterable[Alternative | Doubt]:
        assert leader.stage is not None
        stage, first = leader.stage, leader.schedule.stages[0]
        if not when(leader):
            return ()
        again = softest and first.size < stage.size and base.specification.search.uses("softest_stage")
        again = again and (len(leader.scores) == 1 or bool(order.unexplained_states(stage)))
        return (list(propose(base.specification, first)) if again else ()) or propose(base.specification, stage)

    return Proposer(propose.__name__, proposals, after, base)


def _restarts(base: Reading, leader: Reading) -> Iterable[Alternative | Doubt]:
    again = any(reading.alternative.start for reading in leader.lineage)
    return () if again else restarts(base.specification, leader.stage, leader.schedule.fitter)


#: In the order in which a leader is asked.
PROPOSERS = (
    _of(network.network, Look.LIBRARY, when=lambda leader: not leader.settled),
    _of(
        lagrangian,
        Look.LIBRARY,
        Look.FINISHED,
        base=_before_its_lagrangian,
        when=lambda leader: not leader.settled or bool(leader.stage and is_centripetal(leader.stage)),
    ),
    _of(limit.sharper_limit, Look.LIBRARY),
    _of(hysteresis.without_gamma, Look.LIBRARY, base=lambda leader: leader.parent or leader),
    _of(proportional.proportional_noise, Look.LIBRARY),
    _of(inputs.interpolation, Look.LIBRARY),
    _of(delay.dead_time, Look.LIBRARY),
    _of(drift.drift, Look.LIBRARY, softest=True),
    _of(jump.jump, Look.LIBRARY),
    _of(hysteresis.hysteresis, Look.LIBRARY, Look.FINISHED, when=_has_raced_its_orders),
    _of(order.higher_order, *Look, base=_with_these_states, when=_may_lack_a_state),
    _of(limit.hidden_limit, Look.LIBRARY, when=lambda leader: not leader.settled),
    _of(sensor.sensor_shape, Look.LIBRARY, when=lambda leader: not (leader.settled or leader.parent)),
    _of(order.second_order, Look.FINISHED, base=_with_these_states),
    _of(hidden.hidden_state, *Look, base=_with_these_states, when=_may_lack_a_state),
    _of(earlier.earlier_steps, *Look, base=_with_these_states, when=_may_lack_a_state),
    _of(
        delay.state_delay,
        *Look,
        softest=True,
        base=_with_these_states,
        when=lambda leader: _may_lack_a_state(leader) and not leader.settled,
    ),
    _of(lawless.lawless, Look.GROWN, Look.FINISHED, softest=True, base=lambda leader: leader.earliest),
    Proposer("restarts", _restarts, (Look.FINISHED,), lambda leader: leader.lineage[-1], rescues=True),
    _of(challenges.dose_or_reset, Look.FINISHED, base=_before_the_search),
    _of(challenges.real_limit, Look.FINISHED, base=_before_the_search),
    _of(challenges.kept_values, Look.FINISHED),
)
