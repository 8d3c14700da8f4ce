"""Progress on standard error: nothing for quick work, then one line that updates, or a line now and then."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

#: Seconds before progress shows at all, and between lines where they cannot overwrite each other.
PATIENCE, INTERVAL = 1.5, 3.0
_ERASE = "\r\x1b[K"


class _Progress(logging.Handler):
    def __init__(self, quiet: bool) -> None:
        super().__init__()
        self.quiet, self.started, self.showing = quiet, time.monotonic(), False
        self.due = self.started + PATIENCE

    def emit(self, record: logging.LogRecord) -> None:
        now = time.monotonic()
        if record.name == "odr_pyomo.solver" or record.levelno > logging.INFO or hasattr(record, "summary"):
            self.clear()
            if not (self.quiet and hasattr(record, "summary")):
                print(record.getMessage(), file=sys.stderr)
        elif now >= self.due and not self.quiet:
            self.showing = sys.stderr.isatty()
            line = f"[{now - self.started:.0f} s] {record.getMessage()}"
            print(
                _ERASE + line if self.showing else line, end="" if self.showing else "\n", file=sys.stderr, flush=True
            )
            self.due = now if self.showing else now + INTERVAL

    def clear(self) -> None:
        if self.showing:
            print(_ERASE, end="", file=sys.stderr, flush=True)
        self.showing = False


@contextmanager
def progress(quiet: bool) -> Iterator[None]:
    """Show the package's log while the block runs."""
    logger, handler = logging.getLogger("odr_pyomo"), _Progress(quiet)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        handler.clear()
        logger.removeHandler(handler)
        logger.setLevel(level)


def show(text: str) -> None:
    """Print a result on standard output, clear of any progress line."""
    for handler in logging.getLogger("odr_pyomo").handlers:
        if isinstance(handler, _Progress):
            handler.clear()
    print(text, flush=True)
