"""The peer: quantised MLPs and linear policies, distilled from our teachers and counted as our circuits are.

It needs the ``peer`` extra, Yosys, Icarus Verilog and a C++ compiler. Each size adds a row to results/peer.csv. To
repeat a row, pass its ``--hidden`` and ``--steps``, and as ``--costs`` its own cost and the larger ones of the rows
that share those settings.

Training. Each layer reads the sensors and every earlier layer, so pruning chooses the depth as well as the width. The
labels come from DAgger, as in our distiller. HGQ2's quantisers learn each unit's range and bits, which a penalty holds
at four on average. One run passes through all sizes from the largest down, and keeps the weights that lower the loss
most for the LUTs of their adder. Weights then become powers of two, with more terms where those are worth their LUTs.
The last three checkpoints of each size play off. HGQ2's own way of learning the weights' bits needs far longer runs.

Counting. Both sides take and give 12-bit words, and are counted by one Yosys script for the 7 series. The peer has
these advantages: it learns each sensor word's scale and offset, clips its actions to five bits with no tanh, shares
adders through alkaid, and need not meet any clock. Returns are played in exact integers, which alkaid's interpreter
and its Verilog must match.

Limits. Each point is one untuned seed, with no RL after it, so the curve is a lower bound. Pruning the wide network far
down is unreliable: runs on Hopper at a cost of 500 and on Walker2d at 700 collapsed, and were stopped without a score.
The linear policies may well be trainable to more. Ant, Humanoid and HGQ2's layers of lookup tables have not been run.
Vivado packs adders more tightly than Yosys, which might shrink the peer more than our circuits.
"""

import os

os.environ.setdefault("KERAS_BACKEND", "torch")
