"""SAC's gradient step without autograd, for ``fused_update=True``."""
