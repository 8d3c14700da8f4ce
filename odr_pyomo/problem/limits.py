"""Sizes past which input is refused before anything is allocated. Each is well above real use."""

MAX_ROWS = 10_000_000
MAX_STATES = 200
MAX_CANDIDATES = 10_000
MAX_EXPRESSION_LENGTH = 5_000
MAX_EXPRESSION_DEPTH = 100
MAX_EXPONENT = 100
#: Fewer distinct times cannot tell a trend from noise.
MIN_TIMES = 5
