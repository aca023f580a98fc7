"""Turn an MPC into a circuit, and compare their costs and times. It needs: pip install "sb3-dwc[mpc,synth]"

From this folder, `sb3-dwc distill gantry:Mpc --env Gantry-v0 --max-luts 1000` makes the same kind of student.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import gantry
import gymnasium as gym
import numpy as np
import torch

import hw_export
import sb3_dwc
from hw_export.flow import synthesize
from zoo_plugins import evaluate

TASK, EPISODES = "Gantry-v0", 100


def play(controller):
    """Return the mean cost on the episodes that `evaluate` plays, and the seconds that each action took."""
    env, cost, seconds = gym.make(TASK, disable_env_checker=True), 0, []
    for seed in range(EPISODES):
        observation, over = env.reset(seed=seed)[0], False
        while not over:
            start = time.perf_counter()
            action = controller(observation)
            seconds.append(time.perf_counter() - start)
            observation, reward, _, over, _ = env.step(action)
            cost -= reward / EPISODES
    return cost, np.array(seconds)


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--max-luts", type=int, default=1000)
parser.add_argument("--minutes", type=float, default=5)
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()

torch.set_num_threads(1)
folder = Path(tempfile.mkdtemp(prefix="gantry-", dir="."))
sb3_dwc.distill(gantry.Mpc, TASK, **vars(args)).model.save(folder / "student.zip")
design = hw_export.export(folder / "student.zip", folder / "hardware")
built = synthesize(design.rtl, route=False)
luts, cycles, mhz = (
    sum(cells["LUT"] for cells in built.cells.values()),
    design.rtl.latency,
    design.rtl.options.clock_mhz,
)

best, seconds = play(gantry.Mpc().predict)
costs = {
    "MPC (qpmpc, DAQP)": best,
    "Circuit, through its words": -evaluate(folder / "hardware", episodes=EPISODES, workers=1).mean,
    "Saturated LQR": play(gantry.lqr())[0],
    "Saturated LQR, best of six weights": min(play(gantry.lqr(3**power))[0] for power in range(1, 7)),
}
print(f"\n{f'Cost of {EPISODES} episodes':<36} {'mean':>6} {'/ MPC':>6}")
for name, cost in costs.items():
    print(f"{name:<36} {cost:6.2f} {cost / best:6.3f}")
print(
    f"\nThe solver, called from Python: median {np.median(seconds) * 1e6:.0f} us, longest {seconds.max() * 1e6:.0f} us"
)
print(f"The circuit: {cycles} cycles, or {cycles / mhz:.2f} us at {mhz:g} MHz, in {luts} LUTs ({built.tool})")
print(f"Its Verilog is in {folder / 'hardware'}.")
sys.exit(int(costs["Circuit, through its words"] > 1.1 * best))
