"""``SAC.train`` on a card: the host draws the batch and the noise as for the CPU, and one graph does the rest."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th

from sb3_dwc.fused import replay
from sb3_dwc.fused.stand_in import StandIn, critic_step, update_rates
from sb3_dwc.gpu.actor import SIDE, Draw, actor_weights
from sb3_dwc.gpu.adam import Weights
from sb3_dwc.gpu.critics import Critics
from sb3_dwc.gpu.graph import Graph
from sb3_dwc.gpu.trial import trust_floats
from sb3_dwc.gpu.trust import trust
from sb3_dwc.kernels import adam

_LOGS = "critic_loss", "actor_loss", "ent_coef", "ent_coef_loss"


class CardUpdate(StandIn):
    """It holds the model's own tensors, so its graphs stay true until a tensor is replaced."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self._controller = controller = model.policy.controller
        self._device, self._normalizer = controller.head.beta.device, controller.normalizer
        trust(controller)
        trust_floats(self._device)
        self._actor, self._critics = actor_weights(model.actor), Critics(model.critic, model.critic_target)
        self._entropy = model.ent_coef_optimizer and Weights([model.log_ent_coef], model.ent_coef_optimizer)
        self._fixed_ent_coef, self._logs = (th.zeros(size, device=self._device) for size in (1, len(_LOGS)))
        self._logged = np.zeros(len(_LOGS))  # how many steps each of the logs adds up
        self._graphs: dict[Any, Graph] = {}
        self._actions: dict[int, th.Tensor] = {}
        owners = filter(None, (self._actor, self._critics.weights, self._entropy))
        self._written = [self._logs, *self._normalizer.written(), *(t for owner in owners for t in owner.written)]

    def _run(self, function: Callable[..., None], written: list[th.Tensor], *arrays: np.ndarray) -> None:
        key = function.__name__, *(array.shape for array in arrays)
        if key not in self._graphs:
            self._graphs[key] = Graph(key[1:], written)
        self._graphs[key].run(function, *arrays)

    def _noise(self, batch: int) -> np.ndarray:
        return th.randn(batch, self._controller.head.groups, dtype=th.float32).numpy()

    def explore(self, values: np.ndarray) -> np.ndarray:
        if len(values) not in self._actions:
            self._actions[len(values)] = self._logs.new_zeros(len(values), self._controller.head.groups)
        self._run(self._explore, [self._actions[len(values)]], values, self._noise(len(values)))
        return self._actions[len(values)].cpu().numpy()

    def _explore(self, values: th.Tensor, noise: th.Tensor) -> None:
        self._actions[len(values)].copy_(Draw(self._controller, self._actor, values, noise).actions)

    def report(self, model: Any) -> None:
        if self._logged.any():
            for name, total, steps in zip(_LOGS, self._logs.tolist(), self._logged, strict=True):
                if steps:
                    model.logger.record(f"train/{name}", total / steps)
            self._logs.zero_()
            self._logged[:] = 0
            self._normalizer.check()

    def train(self, model: Any, gradient_steps: int, batch_size: int) -> None:
        update_rates(model)
        if not self._entropy:
            self._fixed_ent_coef.copy_(model.ent_coef_tensor)
        for step in range(gradient_steps):
            self._train_once(model, batch_size, step % model.target_update_interval == 0)
        model._n_updates += gradient_steps
        model.logger.record("train/n_updates", model._n_updates, exclude="tensorboard")

    def _train_once(self, model: Any, batch_size: int, move_targets: bool) -> None:
        controller, upkeep, optimizer = self._controller, model.actor.step_hooks, model.actor.optimizer
        batch = replay.sample(model, self._sensors, batch_size)
        noise = np.concatenate([self._noise(len(batch.actions)) for _ in range(2)])
        group, updates = optimizer.param_groups[0], int(controller.updates)
        settings = adam.settings(group, upkeep.rate(group["lr"]))
        steps = [
            self._actor.next_step(settings, SIDE if updates < upkeep.delay else None),
            self._next_critic_step(model, move_targets),
        ]
        if self._entropy:
            steps.append(self._entropy.next_step(adam.settings(model.ent_coef_optimizer.param_groups[0])))
        numbers = np.array([model.target_entropy, self._normalizer.next_rate()])
        self._run(self._step, self._written, *batch, noise, numbers, *steps)
        self._logged[: 4 if self._entropy else 3] += 1
        upkeep.redraw_if_due(optimizer, int(controller.updates.add_(1)), settings[0])
        if (sums := controller.sums) is not None and sums.count_step(settings[0]):
            self._run(self._fit, [t for t in (*sums.buffers(), *controller.thermometer.buffers()) if t.is_cuda])

    def _fit(self) -> None:
        self._controller.fit_sums()

    def _next_critic_step(self, model: Any, move_targets: bool) -> np.ndarray:
        settings, shrink = critic_step(model)
        return self._critics.weights.next_step(settings, shrink=shrink, tau=model.tau * move_targets)

    def _step(self, *tensors: th.Tensor) -> None:
        values, played, rewards, discounts, noise, (target_entropy, rate), actor, critics, *entropy = tensors
        size, alarm = len(played), self._normalizer.alarm
        draw = Draw(self._controller, self._actor, values, noise)
        self._normalizer.blend(values[:size], rate.double())
        log_prob = draw.log_probs.sum(dim=1)
        mean_log_prob = log_prob[:size].mean(dim=0, keepdim=True)
        ent_coef = self._entropy.values[0].exp() if self._entropy else self._fixed_ent_coef

        rows = th.cat([draw.features, draw.actions], dim=1)
        ahead = self._critics.target_values(rows[size:]).amin(dim=0) - ent_coef * log_prob[size:]
        loss = self._train_critics(draw.features[:size], played, th.addcmul(rewards, discounts, ahead), critics)
        least, slopes = self._critics.least_values(rows[:size], played.shape[1])
        draw.set_gradients(slopes, ent_coef)
        alarm.note_gradient(self._actor.all_grads.sum())
        sound, logs = alarm.is_silent(), [loss, ent_coef * mean_log_prob - least.mean(), ent_coef]
        self._actor.step(actor, sound)
        if self._entropy:
            logs.append(self._entropy.values[0] * th.sub(-mean_log_prob, target_entropy, out=self._entropy.grads[0]))
            self._entropy.step(entropy[0], sound)
        self._logs[: len(logs)].add_(th.cat(logs))

    def _train_critics(self, features: th.Tensor, played: th.Tensor, targets: th.Tensor, step: th.Tensor) -> th.Tensor:
        loss, alarm = self._critics.set_gradients(th.cat([features, played], dim=1), targets), self._normalizer.alarm
        alarm.note_loss(loss)
        self._critics.weights.step(step, alarm.is_silent())
        return loss[None]

    def train_critics(self, model: Any, centre: float, scale: float, batch_size: int, move_targets: bool) -> None:
        """The step of ``refinement.judging.train_critics``. Its loss comes with the next ``report``."""
        batch, step = replay.sample(model, self._sensors, batch_size), self._next_critic_step(model, move_targets)
        self._run(self._judge, self._written, *batch, np.array([centre, scale]), step)
        self._logged[0] += 1

    def _judge(self, *tensors: th.Tensor) -> None:
        values, played, rewards, discounts, (centre, scale), step = tensors
        size, no_noise = len(played), values.new_zeros(len(values), played.shape[1])
        draw = Draw(self._controller, self._actor, values, no_noise)
        rows = th.cat([draw.features[size:], draw.actions[size:]], dim=1)
        ahead = centre + scale * self._critics.target_values(rows).mean(dim=0)
        targets = (rewards + discounts * ahead - centre) / scale
        self._logs[:1].add_(self._train_critics(draw.features[:size], played, targets, step))
