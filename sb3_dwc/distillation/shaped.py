"""Training a student of a given shape: gradient steps, then exact refits."""

import copy
import math
from typing import Any

import numpy as np
import torch as th
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecEnv

from sb3_dwc.distillation.dataset import Dataset
from sb3_dwc.distillation.imitation import Imitation
from sb3_dwc.distillation.student import fit_encoder, make_student
from sb3_dwc.distillation.trials import Student, Trials

_TRAINING_PER_ROLLOUT = 2.5  # in time
_STATES_PER_LUT, _MIN_STATES = 300, 200_000  # a wider student needs more rare states not to memorise them
_GRADIENT_SHARE = 0.45  # of the time; exact refits follow


class ShapedCourse:
    def __init__(self, env: VecEnv, policy_kwargs: dict[str, Any]) -> None:
        self._student = make_student(env, policy_kwargs)
        self._controller: Any = self._student.policy.controller

    @property
    def has_learnt(self) -> bool:
        return bool(self._controller.updates)

    def _act(self, values: th.Tensor) -> th.Tensor:
        return self._controller(self._controller.read(values)).tanh()

    def _restored(self, state: dict[str, Any]) -> Student:
        self._controller.load_state_dict(state)
        return self._act

    def train(self, trials: Trials) -> None:
        def try_out(rounds: int) -> None:
            """Let the student drive: the same episodes give new states and its score."""
            results = [trials.play(self._act) for _ in range(rounds)]
            for states, played in results:
                dataset.add(states)
                imitation.can_fall |= played.terminated
            trials.enter(copy.deepcopy(controller.state_dict()), np.concatenate([r.returns for _, r in results]))

        controller = self._controller
        capacity = max(_STATES_PER_LUT * sum(controller.architecture.lut_layers), _MIN_STATES)
        dataset, imitation = Dataset(trials.demonstrate(), trials.far, capacity), Imitation(controller, trials.teacher)
        fit_encoder(controller, dataset.demonstrated.values)
        # Labels that seldom near an end leave levels of the head idle, and it learns its scale only slowly.
        controller.head.log_alpha.data += (3 * dataset.states.labels.std(dim=0)).nan_to_num(1).clamp(0.55, 1).log()
        rollout_time = now = trials.progress()
        end = trials.end_of_training(rollout_time)
        while now < _GRADIENT_SHARE:
            pause = min(now + _TRAINING_PER_ROLLOUT * rollout_time, _GRADIENT_SHARE)
            while (now := trials.progress()) < pause:
                imitation.step(dataset, now / _GRADIENT_SHARE)
            try_out(1)
            rollout_time, now = trials.progress() - now, trials.progress()
        while now < end:
            imitation.polish(dataset, lambda: trials.progress() < end)
            try_out(min(math.ceil((trials.progress() - now) / (_TRAINING_PER_ROLLOUT * rollout_time)), 4))
            now = trials.progress()
        trials.choose(self._restored)

    def graduate(self, state: dict[str, Any] | None) -> tuple[SAC | PPO, None]:
        """Return the finalist with this state, or else the student as it stands."""
        if state is not None:
            self._restored(state)
        return self._student, None
