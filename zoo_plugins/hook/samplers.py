"""Optuna search spaces for DWCs.

The Zoo's own spaces stop at a learning rate of 2e-3 and size the actor through ``net_arch``. A DWC wants higher rates
and is sized by ``lut_layers``.
"""

from collections.abc import Collection, Mapping
from typing import Any

import optuna

from zoo_plugins.hook.presets import keywords, policy_options

# The trial attribute that holds what was sampled, as Zoo hyperparameters. `--trial-id` reads it back.
TRIAL_ATTRIBUTE = "dwc_hyperparams"


class _Draw:
    """One trial's hyperparameters. Names in ``fixed`` are not searched."""

    def __init__(self, trial: optuna.Trial, fixed: Collection[str]) -> None:
        self.trial, self.fixed = trial, fixed
        self.values: dict[str, Any] = {}

    def number(self, name: str, low: float, high: float, log: bool = False) -> None:
        if name not in self.fixed:
            self.values[name] = self.trial.suggest_float(name, low, high, log=log)

    def choice(self, name: str, choices: list[Any]) -> None:
        if name not in self.fixed:
            self.values[name] = self.trial.suggest_categorical(name, choices)


def _on_policy(draw: _Draw, algo: str) -> None:
    """The paper's ranges for PPO."""
    draw.number("learning_rate", 7e-4, 1e-2, log=True)
    draw.number("max_grad_norm", 0.5, 2.5)
    draw.choice("width", [128, 256, 512])
    draw.number("ent_coef", 0.0, 0.05)
    draw.number("log_alpha_init", -6.0, -0.3)
    if algo == "a2c":
        draw.choice("n_steps", [8, 16, 32, 64])


def _off_policy(draw: _Draw, algo: str) -> None:
    draw.number("learning_rate", 1e-4, 3e-3, log=True)
    draw.number("actor_lr_factor", 0.1, 10.0, log=True)
    draw.choice("width", [128, 256, 512, 1024])
    draw.number("log_alpha_init", -1.0, 2.0)
    draw.choice("gamma", [0.98, 0.99, 0.995])
    draw.choice("batch_size", [128, 256, 512])
    if algo != "crossq":  # It has no target networks.
        draw.number("tau", 0.002, 0.02, log=True)
    if algo in ("ddpg", "td3"):
        draw.number("noise_std", 0.05, 0.4)
    if algo == "tqc":
        draw.choice("top_quantiles_to_drop_per_net", [0, 1, 2, 5])


def sample(trial: optuna.Trial, algo: str, config: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Draw hyperparameters, written as in a Zoo YAML file.

    :param config: The configured hyperparameters, which decide the depth, the schedule and the kind of noise.
    :param given: What the user fixed with ``-params``.
    """
    fixed = {*given, *policy_options(given)}
    draw = _Draw(trial, fixed | ({"width"} if "lut_layers" in fixed else set()))
    (_on_policy if algo in ("ppo", "a2c") else _off_policy)(draw, algo)
    values = draw.values

    options: dict[str, Any] = {
        name: values.pop(name) for name in ("log_alpha_init", "actor_lr_factor") if name in values
    }
    if "width" in values:
        options["lut_layers"] = [values.pop("width")] * len(policy_options(config).get("lut_layers", range(2)))
    values["policy_kwargs"] = options
    if "learning_rate" in values and isinstance(config.get("learning_rate"), str):
        values["learning_rate"] = f"lin_{values['learning_rate']!r}"
    if "noise_std" in values:
        values["noise_type"] = config.get("noise_type") or "normal"
    if "HerReplayBuffer" in str(config.get("replay_buffer_class")) and "replay_buffer_kwargs" not in fixed:
        values["replay_buffer_kwargs"] = {
            **keywords(config, "replay_buffer_kwargs"),
            "n_sampled_goal": trial.suggest_int("n_sampled_goal", 1, 5),
            "goal_selection_strategy": trial.suggest_categorical("goal_selection_strategy", ["future", "final"]),
        }
    trial.set_user_attr(TRIAL_ATTRIBUTE, values)
    return values
