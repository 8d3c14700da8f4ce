"""One model in, one scored fit out: its starts, its noise levels and its priors."""
