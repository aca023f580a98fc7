"""Train a circuit to swing a pendulum up, export it, and check the Verilog in a simulator."""

import sys
import tempfile
import time
from pathlib import Path

import torch
from stable_baselines3 import SAC
from stable_baselines3.common.callbacks import EvalCallback, StopTrainingOnRewardThreshold
from stable_baselines3.common.env_util import make_vec_env

import sb3_dwc  # noqa: F401 (registers "DWCPolicy")
from hw_export.cli import main as export
from zoo_plugins import evaluate

TASK, SOLVED = "Pendulum-v1", -200

torch.set_num_threads(1)
folder = Path(tempfile.mkdtemp(prefix="quickstart-", dir="."))
model = SAC(
    "DWCPolicy",
    TASK,
    learning_rate=3e-3,
    learning_starts=1000,
    batch_size=128,
    n_steps=3,
    gamma=0.98,
    seed=0,
    policy_kwargs={
        "lut_layers": [128, 128],
        "thermometer_bits": 31,
        "thermometer_span": 3,
        "log_alpha_init": 1.5,
        "net_arch": [64, 64],
    },
)
stop = StopTrainingOnRewardThreshold(SOLVED + 25)  # a margin, as the score below is on other episodes
check = EvalCallback(make_vec_env(TASK, 25, seed=1000), stop, n_eval_episodes=50, eval_freq=2000, verbose=0)
start = time.process_time()
model.learn(16_000, callback=check, progress_bar=True)
print(f"Trained for {model.num_timesteps:,} steps in {time.process_time() - start:.0f} seconds of CPU time.")
model.save(folder / "model.zip")

failed = export([str(folder / "model.zip"), "-o", str(folder / "hardware"), "--env", TASK, "--verify"])
score = evaluate(folder / "hardware/circuit.json", TASK, episodes=100, obs_bits=12, action_bits=12).mean
print(f"\nReturn of the 12-bit circuit over 100 episodes: {score:.0f} ({SOLVED} or better solves {TASK})")
print("Verdict:", "the Verilog check FAILED" if failed else "the Verilog does exactly what the policy does")
sys.exit(failed or int(score < SOLVED))
