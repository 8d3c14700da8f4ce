"""The trials of the yardstick. They use only the public interface, so that a release can run them too."""

from dataclasses import dataclass, field


@dataclass
class Outcome:
    """A law is `right` or not. A real record has a `figure` in its place: an error, so less is better."""

    answer: str = ""
    right: bool | None = None
    figure: float | None = None
    #: For a miss: the nats by which the truth scores better than the answer.
    lead: float | None = None
    warnings: list = field(default_factory=list)
    seconds: float = 0.0


def described(result):
    """The outcome of a result's dictionary, yet to be judged."""
    answer = "; ".join(f"{state}' = {side}" for state, side in result["equations"].items())
    return Outcome(answer, warnings=[warning["code"] for warning in result["warnings"]])
