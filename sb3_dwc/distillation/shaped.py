"""Training a student of a given shape: gradient steps, then exact refits."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch as th
from stable_baselines3 import PPO, SAC

from hw_export.circuit.memory import Rule
from sb3_dwc.distillation.dataset import Dataset
from sb3_dwc.distillation.direct.finder import Finder
from sb3_dwc.distillation.imitation import Imitation
from sb3_dwc.distillation.narrowing import blind, columns_read, copy_narrowed
from sb3_dwc.distillation.student import fit_encoder, make_student
from sb3_dwc.distillation.trials import Student, Trials

_TRAINING_PER_ROLLOUT = 2.5  # in time
_STATES_PER_LUT, _MIN_STATES = 300, 200_000  # a wider student needs more rare states not to memorise them
_GRADIENT_SHARE = 0.45  # of the time; exact refits follow


class ShapedCourse:
    """Making one checks the options, before any time is spent."""

    def __init__(self, env: Any, policy_kwargs: dict[str, Any]) -> None:
        self._env, self._options = env, policy_kwargs
        self._enrol(())

    def _enrol(self, rules: Sequence[Rule]) -> None:
        self._student = make_student(self._env, self._options, rules)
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
            returns = np.concatenate([played.returns for _, played in results])
            trials.enter(copy.deepcopy(controller.state_dict()), returns, self._act)

        first, self._readings = trials.demonstrate(), trials.readings
        if self._readings.has_memory and (trials.teacher.has_state or trials.is_log):
            first = Finder(trials, first).rounds[0][0]  # It adds the integrals that the teacher keeps.
        if self._readings.rules:
            self._enrol(self._readings.rules)
        controller, readable = self._controller, self._readings.readable
        capacity = max(_STATES_PER_LUT * sum(controller.architecture.lut_layers), _MIN_STATES)
        dataset, imitation = Dataset(first, trials.far, capacity), Imitation(controller, trials.teacher)
        met = dataset.demonstrated.values  # A sensor that is hidden seems constant, so that no sum adds it.
        fit_encoder(controller, th.where(th.from_numpy(readable), met, met.mean(dim=0)))
        if not readable.all():
            blind(controller, readable)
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
        """Return the finalist with this state, or else the student as it stands, with the registers that it reads."""
        if state is not None:
            self._restored(state)
        wide, readings = self._controller, self._readings
        read, first = columns_read(wide), len(readings.sensors)
        rules = [rule for i, rule in enumerate(readings.rules) if i < readings.guarded or first + i in read]
        if rules != readings.rules:
            self._enrol(rules)
            copy_narrowed(wide, self._controller, readings.columns(rules))
        return self._student, None
