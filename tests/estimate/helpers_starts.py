"""What the tests of starts share."""

from scipy.integrate import solve_ivp


def solved(slope, start, times):
    return solve_ivp(slope, (0, times[-1]), start, "LSODA", times, rtol=1e-10, atol=1e-14).y.T


def rule(result):
    return result._analysis.findings.problem.record.rule.name


def estimates(result):
    return {name: entry["value"] for name, entry in result.to_dict()["parameters"].items()}
