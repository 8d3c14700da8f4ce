"""One model's fit, its priors and its score."""
