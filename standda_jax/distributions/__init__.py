"""The tails of the null distributions, and the multivariate t as a model of incomplete rows."""
