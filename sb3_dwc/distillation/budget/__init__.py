"""Distilling a circuit that fits a budget of LUTs."""
