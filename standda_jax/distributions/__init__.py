"""The multivariate t as a model of rows: fitting it, and what some cells say about the others."""
