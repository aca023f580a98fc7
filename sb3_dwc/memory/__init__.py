"""Registers for training: the wrapper that shows them to a policy, and the grids on which they count."""
