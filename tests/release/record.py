"""Record a release: ``PYTHONPATH=ITS_CHECKOUT python tests/release/record.py tests/data/release_VERSION``."""

import importlib
import json
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import surface
import torch as th
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import hw_export
import sb3_dwc
from hw_export.cli import main as export_command

# What the manual names outside any `__all__`, and the parts that a Circuit or an Interface is built from.
DOCUMENTED = [
    "hw_export.interface.build_interface",
    "hw_export.manifest.read_interface",
    "hw_export.cli.main",
    "zoo_plugins.cli.main",
    "sb3_dwc.saved.read_controller",
    *(f"hw_export.circuit.{name}" for name in ("Sensor", "Layer", "Group", "Action")),
    *(f"hw_export.ports.{name}" for name in ("Port", "Interface")),
]
# Fields of offered classes hold these, but no page mentions them.
INTERNAL = {"Task", "Bit"}
COMMANDS = ["hw_export.cli.main", "hw_export.vivado.__main__.main", "zoo_plugins.cli.main"]
COMMANDS += [f"zoo_plugins.cli.main {name}" for name in ("init", "evaluate", "report", "distill", "sweep")]
EXPORTS = [
    "sensors.json",
    "sensors.json --axi",
    "sensors.json --input float32",
    "sensors.json --input bits",
    "sensors.json --io template.csv",
    "sensors.json --io template.yml",
    "sensors.json --io export/manifest.json",
    "../circuit_v1.json --io ../io_v1.yml",
    "normalized.zip --vecnormalize normalized.pkl",
]


class Plant(gym.Env):
    """One sensor for each rule of the automatic ranges: unbounded, far from zero, constant, bounded and discrete."""

    observation_space = gym.spaces.Dict(
        free=gym.spaces.Box(-np.inf, np.inf, (3,)), level=gym.spaces.Box(0, 1, (1,)), mode=gym.spaces.Discrete(3)
    )
    action_space = gym.spaces.Box(np.float32([-1, 0]), np.float32([1, 24]))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return self.step(None)[0], {}

    def step(self, action):
        random = self.np_random
        free = random.normal([0, 101_325, 7], [2, 5, 0]).astype(np.float32)
        observation = {"free": free, "level": random.random(1, np.float32), "mode": random.integers(3)}
        return observation, 0.0, False, False, {}


def record_names():
    defined = surface.definitions()
    exported = {name: getattr(importlib.import_module(name), "__all__", ()) for name in defined}
    names = {
        name: surface.resolve(name) for name in [*(f"{m}.{n}" for m in exported for n in exported[m]), *DOCUMENTED]
    }
    results = {cls for thing in names.values() for cls in surface.result_classes(thing)} - set(names.values())
    results = {cls for cls in results if cls.__name__ not in INTERNAL}
    return {
        "modules": defined,
        "__all__": {module: offered for module, offered in exported.items() if offered},
        "names": {name: surface.describe(thing) for name, thing in names.items()},
        "results": dict(sorted((f"{cls.__module__}.{cls.__name__}", surface.members(cls)) for cls in results)),
        "policies": {name: surface.policy_options(name) for name in sb3_dwc.__all__ if name.endswith("Policy")},
        "commands": {command: surface.flags(*command.split()) for command in COMMANDS},
        "entry points": surface.entry_points(),
    }


def save_small(model, path):
    """Repeat each large tensor's first entries, so that a model of the default size deflates to some kilobytes."""
    for name, tensor in model.policy.state_dict().items():
        if tensor.numel() > 1000:
            repeated = tensor.flatten()[th.arange(tensor.numel()) % 457].view_as(tensor)
            tensor.copy_(repeated if "controller" in name else 0)
    with tempfile.TemporaryFile() as stored:
        model.save(stored)
        with zipfile.ZipFile(stored) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, 9) as target:
            for name in set(source.namelist()) - {"system_info.txt"}:
                target.writestr(name, source.read(name))


def record_models(folder):
    observations = np.random.default_rng(0).normal(0, 2, (64, 3)).astype(np.float32)
    actions = {"observations": observations}
    for algorithm in SAC, TD3, PPO:
        model = algorithm("DWCPolicy", "Pendulum-v1", seed=0)
        save_small(model, folder / f"default_{algorithm.__name__}.zip")
        actions[f"default_{algorithm.__name__}"] = model.predict(observations, deterministic=True)[0]
    small = {"n_steps": 64, "n_epochs": 1, "seed": 0, "policy_kwargs": {"lut_layers": [16], "net_arch": [4]}}
    env = VecNormalize(make_vec_env("Pendulum-v1", seed=0))
    model = PPO("DWCPolicy", env, **small).learn(64)
    save_small(model, folder / "normalized.zip")
    env.save(folder / "normalized.pkl")
    actions["normalized"] = model.predict(env.normalize_obs(observations), deterministic=True)[0]
    np.savez_compressed(folder / "actions.npz", **actions)
    hw_export.load_circuit(PPO("DWCPolicy", Plant(), **small).learn(64)).save(folder / "sensors.json")


def export(folder, line, *more):
    words = [str(folder / word) if "." in word else word for word in line.split()]
    assert export_command([*words, *map(str, more)]) == 0


def main(folder):
    folder.mkdir()
    record = record_names() | {"exports": {}}
    record_models(folder)
    for name in "template.csv", "template.yml":
        export(folder, f"sensors.json --obs-bits 9 --action-bits 7 --io-template {name}")
    export(folder, "sensors.json --obs-bits 10 -o", folder / "export")
    for large in "sim", "c", "vivado":
        shutil.rmtree(folder / "export" / large)
    for line in EXPORTS:
        with tempfile.TemporaryDirectory() as out:
            export(folder, line, "-o", out)
            record["exports"][line] = surface.folder_surface(Path(out))
    sections = (
        f"{json.dumps(title)}: {{\n"
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items())
        + "\n}"
        for title, rows in record.items()
    )
    (folder / "surface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
