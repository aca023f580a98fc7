from sb3_dwc.refinement.refit import all_logits, max_samples, refit, refit_head  # noqa: F401
