"""How much work an integration may take, and whether it will get there at its present pace."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass
class Allowance:
    """`allowed` units of work to reach the time `last`. The pace is judged after each `trial` of them."""

    last: float
    allowed: float
    trial: int
    #: The time at which each trial ended.
    marks: list[float] = field(default_factory=list)
    spent: int = 0

    def spend(self, work: int, now: float) -> bool:
        """False once the work is used up, or when it would be at a pace that has stopped rising."""
        self.spent += work
        if self.spent < self.trial * (len(self.marks) + 1):
            return True
        self.marks.append(now)
        if len(self.marks) < 3:
            return True
        # The later half against the quarter before it, so that one slow stretch does not decide.
        count = len(self.marks)
        early, middle = (count - 1) // 4, (count - 1) // 2
        before = (self.marks[middle] - self.marks[early]) / (middle - early)
        pace = (now - self.marks[middle]) / (count - 1 - middle)
        left = self.allowed - self.spent
        return left > 0 and (pace > 1.5 * before or self.last - now <= 3 * pace * left / self.trial)
