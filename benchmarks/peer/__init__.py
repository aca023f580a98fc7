"""The peer of docs/peer.md: quantised MLPs and linear policies, distilled from our teachers and counted as we are."""

import os

os.environ.setdefault("KERAS_BACKEND", "torch")
