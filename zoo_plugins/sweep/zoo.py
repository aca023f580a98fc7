"""Building a run's model through the Zoo's own manager."""

import argparse
import importlib
import os
from pathlib import Path
from typing import Any

import torch
import yaml
from rl_zoo3.exp_manager import ExperimentManager
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import set_random_seed

import sb3_dwc  # noqa: F401
from hw_export.files.atomic import write_file
from zoo_plugins.sweep.folder import RunSpec


def require(device: str) -> None:
    """SB3 would take the CPU in silence."""
    if device == "cuda" and not torch.cuda.is_available():
        raise ValueError("torch finds no CUDA card. Install its CUDA build, or leave out --device.")


def set_up(
    spec: RunSpec, folder: Path, seed: int, checkpoint: Path | None = None, device: str = "cpu", **changes: Any
) -> tuple[ExperimentManager, BaseAlgorithm]:
    """Do what ``python -m rl_zoo3.train`` does before it learns, with ``folder`` as the run folder."""
    require(device)
    for package in spec.gym_packages:
        importlib.import_module(package)
    config = folder / "hyperparams.yml"
    write_file(config, yaml.safe_dump({spec.env: {**spec.hyperparams, **changes}}))
    # These are saved as args.yml, where `enjoy`, the exporter and `evaluate` look them up.
    args = argparse.Namespace(
        algo=spec.algo, env=spec.env, seed=spec.seed, env_kwargs=spec.env_kwargs or None, gym_packages=spec.gym_packages
    )
    set_random_seed(seed)
    manager = ExperimentManager(
        args,
        spec.algo,
        spec.env,
        str(folder),
        eval_freq=-1,
        env_kwargs=dict(spec.env_kwargs),
        trained_agent=str(checkpoint or (spec.start_from["path"] if spec.start_from else "")),
        seed=seed,
        verbose=0,
        device=device,
        config=str(config),
    )
    manager.save_path, manager.params_path = str(folder), os.path.join(folder, manager.env_name)
    if checkpoint is not None:
        manager.monitor_kwargs = {"override_existing": False}
    prepared = manager.setup_experiment()
    assert prepared is not None
    if checkpoint is None:
        prepared[0].num_timesteps = 0  # The steps of a zip that it starts from are not this run's.
    return manager, prepared[0]
