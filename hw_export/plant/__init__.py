"""A plant as equations, and proofs that it keeps its limits for all time."""
