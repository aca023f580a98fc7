"""Optuna search spaces for DWCs.

The Zoo's own spaces stop at a learning rate of 2e-3 and size the actor through ``net_arch``. A DWC wants higher rates
and is sized by ``lut_layers``.
"""

from collections.abc import Mapping
from typing import Any

import optuna
from optuna.distributions import FloatDistribution

from zoo_plugins.hook.presets import ALGORITHMS, keywords, policy_options

# The trial attribute that holds what was sampled, as Zoo hyperparameters. `--trial-id` reads it back.
TRIAL_ATTRIBUTE = "dwc_hyperparams"

_ON_POLICY = {"ppo", "a2c"}
_OFF_POLICY = set(ALGORITHMS) - _ON_POLICY
# Each name, its range or its choices, and who draws it. The on-policy ranges are the paper's for PPO.
_SPACE: list[tuple[str, FloatDistribution | list[Any], set[str]]] = [
    ("learning_rate", FloatDistribution(7e-4, 1e-2, log=True), _ON_POLICY),
    ("max_grad_norm", FloatDistribution(0.5, 2.5), _ON_POLICY),
    ("width", [128, 256, 512], _ON_POLICY),
    ("ent_coef", FloatDistribution(0.0, 0.05), _ON_POLICY),
    ("log_alpha_init", FloatDistribution(-6.0, -0.3), _ON_POLICY),
    ("n_steps", [8, 16, 32, 64], {"a2c"}),
    ("learning_rate", FloatDistribution(1e-4, 3e-3, log=True), _OFF_POLICY),
    ("actor_lr_factor", FloatDistribution(0.1, 10.0, log=True), _OFF_POLICY),
    ("width", [128, 256, 512, 1024], _OFF_POLICY),
    ("log_alpha_init", FloatDistribution(-1.0, 2.0), _OFF_POLICY),
    ("gamma", [0.98, 0.99, 0.995], _OFF_POLICY),
    ("batch_size", [128, 256, 512], _OFF_POLICY),
    ("tau", FloatDistribution(0.002, 0.02, log=True), _OFF_POLICY - {"crossq"}),  # It has no target networks.
    ("noise_std", FloatDistribution(0.05, 0.4), {"ddpg", "td3"}),
    ("top_quantiles_to_drop_per_net", [0, 1, 2, 5], {"tqc"}),
]


def sample(trial: optuna.Trial, algo: str, config: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Draw hyperparameters, written as in a Zoo YAML file.

    :param config: The configured hyperparameters, which decide the depth, the schedule and the kind of noise.
    :param given: What the user fixed with ``-params``.
    """
    fixed = {*given, *policy_options(given)}
    if "lut_layers" in fixed:
        fixed.add("width")
    values: dict[str, Any] = {}
    for name, space, algos in _SPACE:
        if name in fixed or (algo if algo in ALGORITHMS else "sac") not in algos:
            continue
        if isinstance(space, list):
            values[name] = trial.suggest_categorical(name, space)
        else:
            values[name] = trial.suggest_float(name, space.low, space.high, log=space.log)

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
