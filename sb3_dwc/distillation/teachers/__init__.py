"""Controllers from outside Stable-Baselines3, as teachers. ``sb3_dwc.distill`` describes the protocol."""
