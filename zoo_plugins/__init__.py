"""Experiments with DWCs: the RL Zoo hook, evaluation, reports and sweeps."""
