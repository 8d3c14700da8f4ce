"""One partial differential equation's fit, with its start, its noise levels and its priors."""
