"""Missing, poor and many starts, and default priors that no start decides."""

import numpy as np
import pytest
from helpers import terms, without
from helpers_starts import estimates, solved

import odr_pyomo as odr
from odr_pyomo.declarations.specification import specify
from odr_pyomo.estimate.scales import scales
from odr_pyomo.estimate.starts.values import drawn
from odr_pyomo.search.rivals import under_wider_priors

UPTAKE = {"equations": {"S": "-V*S/(K + S)"}, "solver": "embedded"}


def uptake(amount=1e-6, clock=1e4):
    t = np.linspace(0, 6, 25)
    x = solved(lambda _, s: [-s[0] / (1.5 + s[0])], [3], t) + 0.01 * np.random.default_rng(0).normal(size=(25, 1))
    return odr.Trajectory(t * clock, x * amount, ["S"])


def test_scales_follow_the_units_of_the_data():
    declared = {"equations": UPTAKE["equations"], "parameters": {"V": {}, "K": {}}}
    plain, other = (specify([uptake(*units)], declared) for units in ((1, 1), (1e-6, 1e4)))
    sizes = scales(plain.system, plain.record)
    np.testing.assert_allclose(scales(other.system, other.record) / sizes, [1e-10, 1e-6], rtol=0.01)
    assert np.all(np.abs(np.log10(sizes / [1, 1.5])) < 1)


def test_missing_starts_come_from_the_data():
    with without("restarts"):
        found = estimates(odr.fit(uptake(), parameters={"V": {"min": 0}, "K": {"min": 0}}, **UPTAKE))
    assert found == pytest.approx({"V": 1e-10, "K": 1.5e-6}, rel=0.1)


def decay(**keywords):
    t = np.linspace(0, 5, 12)
    x = np.exp(-t) + 0.01 * np.random.default_rng(0).normal(size=12)
    model = {"equations": {"x": "-k*x"}, "parameters": {"k": {"start": 1e7, "min": 0}}, "noise": {"dynamics": 0}}
    return odr.fit(odr.Trajectory(t, x, ["x"]), **model, initial={"x": 1}, solver="embedded", **keywords)


def test_a_start_on_a_plateau_is_not_reported_as_unidentifiable():
    assert estimates(result := decay())["k"] == pytest.approx(1, rel=0.03) and not result.to_dict()["warnings"]
    assert decay(starts=1)._analysis.findings.point.theta[0] > 100, "this start no longer needs another try"


def test_random_starts_keep_their_bounds_and_more_only_add_to_them():
    parameters = {"V": {"start": 2, "min": 1, "max": 5}, "K": {"start": 1e-3, "scale": "log"}}
    specification = specify([uptake(1, 1)], {"equations": UPTAKE["equations"], "parameters": parameters})
    few, many = np.array(drawn(specification, 5)), np.array(drawn(specification, 60))
    np.testing.assert_array_equal(few, many[:5])
    assert list(many[0]) == [2, 1e-3] and len(np.unique(many, axis=0)) == 60
    assert (many[:, 0] >= 1).all() and (many[:, 0] <= 5).all() and np.ptp(np.log10(many[:, 1])) > 3


def spring(**keywords):
    t = np.linspace(0, 4, 20)
    x = np.cos(2 * t) + 0.02 * np.random.default_rng(0).normal(size=20)
    model = {"equations": {"x": "v", "v": "-w**2*x"}, "hidden": ["v"], "initial": {"x": 1, "v": 0}}
    model |= {"parameters": {"w": {"start": 0.4, "min": 0.2, "max": 4}}, "noise": {"dynamics": 0}}
    return odr.fit(odr.Trajectory(t, x, ["x"]), **model, solver="embedded", starts=6, **keywords)


@pytest.mark.slow
def test_a_multistart_finds_the_best_of_several_optima_on_any_number_of_workers():
    one, two = (spring(workers=count) for count in (1, 2))
    ends = one._analysis.findings.starts
    assert estimates(one)["w"] == pytest.approx(2, rel=0.01) and len(ends) == 6
    assert not ends[0].reached_best and any(end.reached_best for end in ends)
    assert all(end.reached_best == (abs(end.end[0] - 2) < 0.01) for end in ends)
    np.testing.assert_allclose([e.end for e in two._analysis.findings.starts], [e.end for e in ends], rtol=1e-6)


def rivals(start):
    """Saturating uptake from this start, and a plain decay."""
    parameters = {"V": {"start": 1e-10 * start, "min": 0}, "K": {"start": 1e-6 * start, "min": 0}}
    first_order = {"equations": {"S": "-k*S"}, "parameters": {"k": {"start": 1e-4 / start, "min": 0}}}
    return {"saturating": {"equations": UPTAKE["equations"], "parameters": parameters}, "plain": first_order}


@pytest.mark.slow
def test_no_start_moves_a_comparison():
    options = {"noise": {"dynamics": 0}, "solver": "embedded"}
    near, far = (odr.compare(rivals(start), uptake(), **options).neg_log_evidence for start in (1, 1e3))
    assert far == pytest.approx(near, abs=0.05)


def line(slope):
    t = np.linspace(0, 1, 40)
    errors = np.random.default_rng(0).normal(size=40)
    errors -= np.polyval(np.polyfit(t, errors, 2), t)
    return odr.Trajectory(t, t + slope * t**2 + 0.01 * errors, ["x"])


LINES = {
    "straight": {"equations": {"x": "a"}, "parameters": {"a": {"start": 1}}},
    "bent": {"equations": {"x": "a + b*t"}, "parameters": {"a": {"start": 1}, "b": {"start": 1}}},
}
EXACT = {"noise": {"dynamics": 0, "x": 0.01}, "solver": "embedded"}


def test_the_evidence_under_wider_priors_is_that_of_a_refit():
    findings = odr.fit(line(0.1), **LINES["bent"], **EXACT)._analysis.findings
    pairs = zip("ab", findings.problem.prior_mean, findings.problem.prior_std, strict=True)
    narrow = {name: {"start": 1, "prior_mean": mean, "prior_std": std / 1000} for name, mean, std in pairs}
    refit = odr.fit(line(0.1), equations=LINES["bent"]["equations"], parameters=narrow, **EXACT)._analysis.findings
    assert under_wider_priors(findings, 1e-3) == pytest.approx(refit.evidence - findings.evidence, abs=1e-3)


@pytest.mark.parametrize(("bend", "doubted"), [(0.0, False), (0.092, True), (0.3, False)])
def test_a_ranking_that_the_default_priors_decide_is_warned_of(bend, doubted):
    assert ("prior_dependent" in str(odr.compare(LINES, line(bend), **EXACT))) == doubted


@pytest.mark.slow
@pytest.mark.parametrize("late", [[31.0], [45.0, 45.3, 80.0]])
def test_late_samples_after_a_long_gap_do_no_harm(late):
    t = np.append(np.linspace(0, 12, 120), late)
    x = solved(lambda _, s: [s[1], (1 - s[0] ** 2) * s[1] - s[0]], [0.5, 0], t)
    x += 0.02 * np.random.default_rng(0).normal(size=x.shape)
    found = odr.discover(odr.Trajectory(t, x, ["x", "y"]), degree=3, solver="embedded").to_dict()
    assert terms(found).keys() == {("x", "y"), ("y", "x"), ("y", "y"), ("y", "x**2*y")}
    assert not found["outliers"] and not any(found["process_noise"].values())
