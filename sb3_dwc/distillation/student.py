"""The student: an ordinary SB3 model whose controller is trained by imitation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3 import PPO, SAC

from hw_export.circuit.memory import Rule
from sb3_dwc.controller import Controller
from sb3_dwc.head import choices
from sb3_dwc.memory.wrapper import record_of_rules, with_registers
from sb3_dwc.policies.sac import LOG_STD_MAX, LOG_STD_MIN
from sb3_dwc.sums.modules import LearntSums

_DEFAULTS = {"lut_layers": [256, 256], "thermometer_span": 2.5, "log_alpha_init": 1.6, "candidates": 16}
# For RL afterwards: the new critics first learn what the student does, and only then move it.
# The low rate, like the entropy's settings, serves only those who turn the refits off.
_CONTINUATION = {"actor_delay": 7500, "refit_interval": 2500, "net_arch": [128, 128], "actor_lr_factor": 0.02}
_DISCRETE_CONTINUATION = {"actor_delay": 1_000}
_EXPLORATION_STD, _MARGIN = 0.15, 0.25
_SETTLED_BATCHES = 1e8
_TAIL, _MAX_REACH = 0.001, 8.0


def make_student(env: Any, policy_kwargs: dict[str, Any], rules: Sequence[Rule] = ()) -> SAC | PPO:
    """SAC for continuous actions, and PPO for discrete ones.

    :param env: Anything with an ``observation_space`` and an ``action_space``.
    :param rules: Of the registers that follow its sensors.
    """
    space = with_registers(env.observation_space, len(rules)) if rules else env.observation_space
    options: dict[str, Any] = {"env": None, "device": "cpu", "_init_setup_model": False}
    student: SAC | PPO
    if choices(env.action_space):
        student = PPO("DWCPolicy", policy_kwargs=_DEFAULTS | _DISCRETE_CONTINUATION | policy_kwargs, **options)
    else:
        student = SAC(
            "DWCPolicy",
            learning_rate=1e-3,
            learning_starts=5000,
            train_freq=4,
            tau=0.02,
            ent_coef="auto_0.02",
            target_entropy=-float(np.prod(env.action_space.shape or ())),  # "auto" would need an environment
            n_steps=1 if isinstance(space, spaces.Dict) else 3,  # SB3 has no others for a Dict
            policy_kwargs=_DEFAULTS | _CONTINUATION | policy_kwargs,
            **options,
        )
    # Not built on `env`, whose count of environments would bind whoever trains the student next.
    student.observation_space, student.action_space, student.n_envs = space, env.action_space, 1
    student._setup_model()
    if rules:
        controller: Any = student.policy.controller
        controller.memory = record_of_rules(rules, env.observation_space)
    if isinstance(student, SAC):
        # If the zip names SB3's own choice of buffer, `load` warns and ignores a new gamma or n_steps.
        student.replay_buffer_class, student.replay_buffer_kwargs = None, {}
        spread: Any = student.actor.log_std
        th.nn.init.zeros_(spread.weight)
        unit = 2 * (math.log(_EXPLORATION_STD) - LOG_STD_MIN) / (LOG_STD_MAX - LOG_STD_MIN) - 1
        th.nn.init.constant_(spread.bias, math.atanh(unit))
    return student


def rules_of(controller: Controller) -> tuple[Rule, ...]:
    return controller.recall().registers.rules if controller.memory else ()


def fit_encoder(controller: Controller, values: th.Tensor) -> None:
    """Fit the statistics and the thresholds to the teacher's states, for good.

    RL on a fresh replay buffer would otherwise move every threshold. The outer thresholds reach into each sensor's
    tails, since a student that cannot tell how far it has tipped cannot recover.
    """
    data, thermometer = values.double().numpy(), controller.thermometer
    covariance = np.atleast_2d(np.cov(data.T, bias=True)) if controller.normalizer.covariance.size else None
    controller.normalizer.set_statistics(data.mean(axis=0), data.var(axis=0), _SETTLED_BATCHES, covariance)
    controller.fit_sums()
    sensors = thermometer.sensors[thermometer.sensors < len(controller.sensors)]
    thresholds = thermometer.thresholds[: len(sensors)]  # those on sums come last
    span = controller.architecture.thermometer_span
    tails = np.abs(np.quantile(controller.normalizer(values).numpy(), [_TAIL, 1 - _TAIL], axis=0))
    low, high = th.tensor(np.maximum(np.minimum(tails, _MAX_REACH) / span, 1)).float()[:, sensors]
    stretch = 1 + (th.where(thresholds < 0, low, high) - 1) * (thresholds / span) ** 2
    thresholds.mul_(stretch.masked_fill(th.from_numpy(controller.sensors.integer)[sensors], 1))


@th.no_grad()
def settle(controller: Controller) -> None:
    """Ready the student for RL without changing its actions: only a lasting gradient can now flip a bit or a pin."""
    for layer in controller.layers:
        layer.tables.copy_(
            th.where(layer.tables > 0, layer.tables.clamp(min=_MARGIN), layer.tables.clamp(max=-_MARGIN))
        )
        layer.wiring.connect(layer.wiring.sources(), _MARGIN)
    if isinstance(controller.sums, LearntSums):
        controller.sums.latent.copy_(controller.sums.rounded)
    controller.updates.zero_()
    controller.zero_grad()
