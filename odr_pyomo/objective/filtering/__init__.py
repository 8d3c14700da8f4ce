"""The marginal likelihood of a random law, by a filter that carries the mean and the covariance of the states."""
