"""Sweeps: a study file becomes Zoo runs, which are trained, scored, and summed up in tables and plots."""
