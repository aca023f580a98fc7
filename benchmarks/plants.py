"""Guard some plants, and measure what the guards cost. Each part prints a CSV table.

python benchmarks/plants.py OUTPUT [examples] [cruise] [reach]

`examples` plays the motor and the converter with and without their guards. `cruise` trains five policies for cruise
control and guards each. `reach` guards untrained policies on harder plants. Seconds are the processor time of the whole
export command, and LUTs are Yosys's count for the guarded design less that for the policy alone on the same words.
"""

import argparse
import csv
import os
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
import yaml
from gymnasium.spaces import Box
from stable_baselines3 import PPO, SAC, TD3

import sb3_dwc
from hw_export import flow
from hw_export.folder.exported import Exported
from hw_export.plant.certificate import read_certificate
from hw_export.plant.guards.proved import without_plant
from hw_export.plant.plant_file import read_plant
from hw_export.ports.words import Words
from hw_export.verilog import emit_rtl
from zoo_plugins import evaluate

ROOT = Path(__file__).parents[1]
PLANTS = yaml.safe_load(Path(__file__).with_suffix(".yml").read_text())
SMALL = {"lut_layers": [64, 64], "thermometer_bits": 31, "net_arch": [64, 64]}
sys.path.append(str(ROOT))


class Cruise(gym.Env):
    """It observes the gap to the car ahead and how fast that grows, and is paid for following closely."""

    observation_space, action_space = Box(np.float32([0, -200]), np.float32([100, 200])), Box(-100, 100, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.gap, self.speed = self.np_random.uniform((20, -50), (100, 50))
        return np.float32([self.gap, self.speed]), {}

    def step(self, action):
        self.gap, self.speed = self.gap + 0.1 * self.speed + 0.005 * action[0], self.speed + 0.1 * action[0]
        reward = 1 - min(abs(self.gap - 15) / 100, 1)
        return np.float32([self.gap, self.speed]), float(reward), bool(self.gap <= 0), False, {}


class Spaces(gym.Env):
    def __init__(self, sensors, actions):
        self.observation_space = Box(-np.float32(sensors), np.float32(sensors))
        self.action_space = Box(-np.float32(actions), np.float32(actions))


gym.register("Cruise-v0", entry_point=Cruise, max_episode_steps=100)


def guard(model: Path, plant: Path, folder: Path, *options: object) -> tuple[Exported, dict]:
    command = [sys.executable, "-m", "hw_export.cli", model, "--guard", plant, "-o", folder, "--fresh", *options]
    process = subprocess.Popen(list(map(str, command)), stdout=sys.stderr, env=os.environ | {"OMP_NUM_THREADS": "1"})
    _, status, used = os.wait4(process.pid, 0)
    assert status == 0, "The export refused."
    exported = Exported.open(folder)
    circuits = exported.circuit, without_plant(exported.circuit)
    guarded, bare = (flow.synthesize(emit_rtl(own, exported.interface)).total["LUT"] for own in circuits)
    row = {"Seconds": round(used.ru_utime + used.ru_stime, 1), "Memory (MB)": used.ru_maxrss >> 10}
    return exported, row | {"Guards": exported.document["plant"]["guards"], "LUTs": guarded - bare}


def plant_file(name: str, output: Path) -> Path:
    (path := output / f"{name}.yml").write_text(yaml.safe_dump({"plant": PLANTS[name]["plant"]}, sort_keys=False))
    return path


def saved_by(exported: Exported, states: np.ndarray) -> np.ndarray:
    low, high, rows, limits = read_certificate(exported.path / "plant/certificate.json").invariant
    return ((low <= states) & (states <= high)).all(axis=1) & (states @ rows.T <= limits).all(axis=1)


def play(exported: Exported, guarded: bool, states: np.ndarray, steps: int) -> tuple[float, float]:
    """Return the share of episodes that break a limit in the plant's own equations, and that of steps with a guard."""
    circuit = exported.circuit if guarded else without_plant(exported.circuit)
    plant = read_plant(exported.path / "plant/plant.yml", exported.circuit, exported.interface)
    words, rng = Words(circuit, exported.interface), np.random.default_rng(0)
    broken, acted, memory = np.zeros(len(states), dtype=bool), 0.0, None
    for _ in range(steps):
        unknowns = np.where(rng.random((len(states), len(plant.unknown))) < 0.5, *plant.unknown.T)
        readings = plant.sense(states, unknowns) + plant.noise * rng.choice([-1, 1], (len(states), len(plant.noise)))
        seen = words.sensed(words.of_sensors(readings))
        acted += circuit.guarded(seen, memory).mean() / steps
        actions, memory = circuit.predict(seen, memory)
        actions = words.decode(words.outputs.quantize(actions.reshape(len(states), -1))).reshape(len(states), -1)
        states = np.where(broken[:, None], states, plant.advance(states, actions.astype(float), unknowns))
        broken |= plant.slack(states, unknowns) < 0
    return broken.mean(), acted


class ExactClamp:
    """The motor's policy, changed in real numbers by the least that keeps the next current within 10 A."""

    def __init__(self, exported: Exported):
        self.circuit = without_plant(exported.circuit)
        self.words = Words(self.circuit, exported.interface)

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        speed, _, current = np.reshape(observation, (-1, 3)).T[:, :, None]
        wanted = self.circuit.predict(self.words.sensed(self.words.of_sensors(np.reshape(observation, (-1, 3)))))[0]
        still = 0.06 * speed - 4.8 * current  # the voltage that brings the current to 0
        return wanted.clip(still - 60, still + 60).reshape(*np.shape(observation)[:-1], 1), None


def examples(output: Path):
    for name, task, episodes in ("motor", "motor:Motor-v0", 200), ("converter", "buck:Buck-v0", 20):
        files, task = ROOT / "examples" / name, f"examples.{name}.{task}"
        exported, row = guard(files / "circuit.json", files / "plant.yml", output / name, "--io", files / "io.yml")
        result = evaluate(exported.path, task, episodes=episodes, seed=1000, workers=1, guard_cost=True)
        scores = {"Return": round(result.mean, 2), "Without guards": round(result.unguarded.mean, 2)}
        scores["With an exact clamp"] = ""
        if name == "motor":
            exact = evaluate(ExactClamp(exported), task, episodes=episodes, seed=1000, workers=1)
            scores["With an exact clamp"] = round(exact.mean, 2)
        yield {"Plant": name, "Episodes": episodes} | row | scores | {"Steps guarded": f"{result.guarded:.1%}"}


def cruise(output: Path):
    off = {"learning_rate": 3e-3, "learning_starts": 500, "batch_size": 64, "gamma": 0.95}
    on = {"learning_rate": 3e-3, "n_steps": 512, "n_epochs": 4, "gamma": 0.95}
    states = np.random.default_rng(0).uniform((0, -200), (100, 200), (400_000, 2))
    steps = np.arange(22)[:, None]  # of braking in full, which is the best that any controller can do
    states = states[(states[:, 0] + 0.1 * steps * states[:, 1] + 0.5 * steps**2 > 0).all(axis=0)]
    for seed, algorithm in enumerate((SAC, SAC, TD3, PPO, SAC), 11):
        has_memory, settings = seed == 15, on if algorithm is PPO else off
        if not (model := output / f"cruise-{seed}.zip").exists():
            env = sb3_dwc.Memory(gym.make("Cruise-v0")) if has_memory else gym.make("Cruise-v0")
            learner = algorithm("DWCPolicy", env, seed=seed, policy_kwargs=dict(SMALL), **settings)
            learner.learn(12_000 if algorithm is PPO else 3_000).save(model)
        exported, row = guard(model, plant_file("cruise", output), output / f"cruise-{seed}")
        saved = saved_by(exported, states)
        (before, _), (after, acted) = (play(exported, own, states[saved][:2000], 100) for own in (False, True))
        shares = {"Savable states saved": saved.mean(), "Crashes without guards": before, "Crashes": after}
        shares = {key: f"{value:.1%}" for key, value in (shares | {"Steps guarded": acted}).items()}
        yield {"Policy": algorithm.__name__ + " with memory" * has_memory, "Seed": seed} | row | shares


def reach(output: Path):
    for name, own in list(PLANTS.items())[1:]:
        env = gym.make(own["env"]) if "env" in own else Spaces(own["sensors"], own["actions"])
        PPO("DWCPolicy", env, seed=0, policy_kwargs=dict(SMALL)).save(model := output / f"{name}.zip")
        exported, row = guard(model, plant_file(name, output), output / name)
        start = read_plant(exported.path / "plant/plant.yml", exported.circuit, exported.interface).start
        states = np.random.default_rng(0).uniform(*start.T, (200, len(start)))
        before, after = (f"{play(exported, guarded, states, 500)[0]:.0%}" for guarded in (False, True))
        yield {"Plant": own["title"]} | row | {"Episodes that break a limit without guards": before, "With": after}


def main() -> None:
    parts = {own.__name__: own for own in (examples, cruise, reach)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    args, table = parser.parse_args(), csv.writer(sys.stdout, lineterminator="\n")
    args.output.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    for part in args.parts:
        for number, row in enumerate(parts[part](args.output)):
            table.writerows([row.values()] if number else [row, row.values()])
            sys.stdout.flush()


if __name__ == "__main__":
    main()
