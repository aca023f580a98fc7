import os
import signal

# Tests run side by side, and so do the programs they start.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# The tests bring a card of their own. benchmarks/gpu.py checks a real one.
os.environ["CUDA_VISIBLE_DEVICES"] = ""

from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# A shell starts a background job with Ctrl-C ignored, which the programs under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)
