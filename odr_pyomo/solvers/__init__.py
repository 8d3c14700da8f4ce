"""One small contract, and the solvers that meet it."""
