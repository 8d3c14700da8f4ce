"""The limits of what is taken in. Input beyond a size is refused before anything is allocated."""

MAX_ROWS = 10_000_000
MAX_STATES = 200
MAX_CANDIDATES = 10_000
MAX_EXPRESSION_LENGTH = 5_000
MAX_EXPRESSION_DEPTH = 100
MAX_EXPONENT = 100
#: Fewer distinct times cannot tell a trend from noise.
MIN_TIMES = 5
#: No column is taken to be more precise than this share of its spread. Below it lie the errors of the
#: integrator that made simulated data, which are not noise and would be fitted with false terms.
FINEST_NOISE = 1e-5
