"""Run `sb3-dwc design` with its defaults, count each export with Yosys, and play 100 fresh episodes through its words.

python benchmarks/design.py OUTPUT [--rows Buck-v0 ...] [--seeds 1 2 3]

Each regulator's cost is set against a PID's on the same episodes. The converter has its own. The others' are tuned here
by CMA-ES on the same reward, and kept in OUTPUT. Controllers already there are measured, not made again. It needs
the packages of design_tasks.py.
"""

import argparse
import csv
import json
import os
import random
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import rl_zoo3.import_envs  # noqa: F401
from cmaes import CMA
from design_tasks import PIDS
from direct import measure, through_words

import hw_export
from hw_export.flow import synthesize

HERE = Path(__file__).resolve().parent
CONVERTER = HERE.parent / "examples" / "converter"
BUDGETS = {"Buck-v0": 300, **dict.fromkeys(PIDS, 600), "Pendulum-v1": 300, "PendulumNoVel-v1": 300, "CartPole-v1": 150}
EPISODES = 100
EFFORTS = [2] * 40 + [4] * 20 + [8] * 6  # the episodes of each candidate, by generation


def play(envs, seeds, act):
    """Return each episode's return. `act` maps a batch of observations to actions."""
    generators, seen = [np.random.MT19937(seed) for seed in seeds], []
    for env, seed in zip(envs, seeds, strict=False):
        random.seed(seed)
        seen.append(env.reset(seed=seed)[0])
    returns, running = np.zeros(len(seeds)), set(range(len(seeds)))
    while running:
        actions = act(np.array(seen, np.float32))
        for lane in sorted(running):
            np.random.set_bit_generator(generators[lane])  # pcgym draws its noise from there
            space = envs[lane].action_space
            action = actions[lane].astype(space.dtype).reshape(space.shape)[()]
            seen[lane], reward, *ends, _ = envs[lane].step(action)
            returns[lane] += reward
            running -= {lane} if any(ends) else set()
    return returns


def pid_of(name, tunings):
    pid = PIDS[name][0](np.transpose(tunings))
    return lambda seen: pid(seen.T.astype(np.float64))


def tuned(name, envs):
    search, rng, means = CMA(np.array(PIDS[name][1], float), 0.4, seed=0, population_size=12), random.Random(0), []
    for effort in EFFORTS:
        points, seeds = [search.ask() for _ in range(12)], [rng.randrange(2**20, 2**30) for _ in range(effort)]
        returns = play(envs, seeds * 12, pid_of(name, np.repeat(points, effort, axis=0)))
        search.tell(list(zip(points, -returns.reshape(12, effort).mean(axis=1), strict=True)))
        means.append(search.mean.copy())
    return np.mean(means[-8:], axis=0).tolist()


def designed(name, seed, path):
    """Return the seconds of the wall clock and of the processor that the command took."""
    if not (record := path.with_suffix(".json")).exists():
        words = [name, "--max-luts", BUDGETS[name], "--seed", seed, "-o", path, "--force"]
        words += ["--gym-packages", "buck", "design_tasks"]
        paths, start, used = os.pathsep.join(map(str, (HERE, CONVERTER))), time.monotonic(), sum(os.times()[2:4])
        with path.with_suffix(".txt").open("w") as summary:
            command = [sys.executable, "-m", "zoo_plugins.cli", "design", *map(str, words)]
            subprocess.run(command, check=True, stdout=summary, env=os.environ | {"PYTHONPATH": paths})
        record.write_text(json.dumps([time.monotonic() - start, sum(os.times()[2:4]) - used]))
    return json.loads(record.read_text())


def rows_of(name, seeds, folder):
    envs, reference = [gym.make(name, disable_env_checker=True) for _ in range(EPISODES)], {}
    if name in PIDS:
        if not (record := folder / f"{name}-pid.json").exists():
            record.write_text(json.dumps(tuned(name, envs)))
        reference["return"] = play(envs, range(EPISODES), pid_of(name, json.loads(record.read_text()))).mean()
    elif name == "Buck-v0":
        cost, reference["offset"], reference["ripple"] = measure(name, sys.modules["buck"].Pid().predict)
        reference["return"] = -cost
    yield from [{"task": name, "controller": "PID", **reference}] * bool(reference)
    for seed in seeds:
        wall, processor = designed(name, seed, path := folder / f"{name}-seed{seed}.zip")
        export, state = hw_export.export(path, path.with_suffix(""), wrapped_ports=True), None
        predict, circuit = through_words(export), export.circuit

        def act(seen, predict=predict):
            nonlocal state
            actions, state = predict(seen, state)
            return actions

        if name == "Buck-v0":
            cost, offset, ripple = measure(name, predict)
            found = {"return": -cost, "offset": offset, "ripple": ripple}
        else:
            found = {"return": play(envs, range(EPISODES), act).mean()}
        method = "law" + " with bends" * ("with bends does best" in (text := path.with_suffix(".txt").read_text()))
        found |= {"controller": "RL" if "RL does best" in text else method, "registers": len(circuit.registers)}
        found |= {"luts": synthesize(export.rtl).total["LUT"], "wall_seconds": wall, "processor_seconds": processor}
        yield {"task": name, "seed": seed, "budget": BUDGETS[name], **found}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("--rows", nargs="+", choices=BUDGETS, default=list(BUDGETS))
    parser.add_argument("--seeds", nargs="*", type=int, default=[1, 2, 3])
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    sys.path.append(str(CONVERTER))
    __import__("buck")
    fields = "task controller seed budget luts registers return offset ripple wall_seconds processor_seconds"
    writer = csv.DictWriter(sys.stdout, fields.split(), lineterminator="\n")
    writer.writeheader()
    for name in args.rows:
        for row in rows_of(name, args.seeds, args.output):
            writer.writerow({key: f"{own:.5g}" if isinstance(own, float) else own for key, own in row.items()})
            sys.stdout.flush()


if __name__ == "__main__":
    main()
