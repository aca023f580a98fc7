"""The steps of ``SAC.train`` in its order, on its parameters, optimisers and random numbers."""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np
import torch as th

from sb3_dwc.fused import products, replay
from sb3_dwc.fused.actor import Actor
from sb3_dwc.fused.conditions import critic_size
from sb3_dwc.fused.critic import Critic
from sb3_dwc.fused.stand_in import StandIn, critic_step, update_rates
from sb3_dwc.fused.weights import make_weights
from sb3_dwc.kernels import adam

# Multiplications in a pass through one critic, above which a second thread gains more than its handovers cost.
_WORTH_A_THREAD = 8_000_000

ForEachCritic = Callable[[Callable[[Critic], Any]], list[Any]]


class Update(StandIn):
    """It holds views of the model's tensors and no copy of a value, so it stays true until a tensor is replaced."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self._actor = Actor(model.actor)
        pairs = zip(model.critic.q_networks, model.critic_target.q_networks, strict=True)
        self._critics = [Critic(network, target, model.critic.optimizer) for network, target in pairs]
        self._critic_size = critic_size(model)
        if model.ent_coef_optimizer is not None:
            (self._log_ent_coef,), _ = make_weights([model.log_ent_coef], model.ent_coef_optimizer)

    def explore(self, values: np.ndarray) -> np.ndarray:
        return self._actor.explore(values)

    def train(self, model: Any, gradient_steps: int, batch_size: int) -> None:
        update_rates(model)
        logs = []
        with self._threads(batch_size) as for_each:
            for step in range(gradient_steps):
                batch = replay.sample(model, self._sensors, batch_size)
                logs.append(self._step(model, batch, for_each, step % model.target_update_interval == 0))
        model._n_updates += gradient_steps
        model.logger.record("train/n_updates", model._n_updates, exclude="tensorboard")
        for name in logs[0] if logs else ():
            model.logger.record(f"train/{name}", sum(log[name] for log in logs) / len(logs))

    def train_critics(self, model: Any, centre: float, scale: float, batch_size: int, move_targets: bool) -> float:
        """The step of ``refinement.judging.train_critics``."""
        batch = replay.sample(model, self._sensors, batch_size)
        features, actions = self._actor.act(batch.values)
        rows = np.concatenate([features[batch_size:], actions[batch_size:]], axis=1, dtype=np.float32)
        ahead = centre + scale * np.mean([critic.target_values(rows) for critic in self._critics], axis=0)
        targets = ((batch.rewards + batch.discounts * ahead - centre) / scale).astype(np.float32)
        played = np.concatenate([features[:batch_size], batch.actions], axis=1, dtype=np.float32)
        return sum(self._train_critic(model, critic, played, targets, move_targets) for critic in self._critics)

    @staticmethod
    def _train_critic(model: Any, critic: Critic, rows: np.ndarray, targets: np.ndarray, move_target: bool) -> float:
        loss = critic.train(rows, targets, *critic_step(model))
        if move_target:  # now, while the weights are in the cache: this step is done with the target
            critic.move_target(float(model.tau))
        return loss

    @contextmanager
    def _threads(self, batch_size: int) -> Iterator[ForEachCritic]:
        """The second thread lives for one call, so that a fork or an interrupt never finds it at work."""
        # A pool takes no work once the main thread has ended, which another thread may outlast.
        spare = th.get_num_threads() > 1 and threading.current_thread() is threading.main_thread()
        # Where torch multiplies, it uses its threads itself.
        if not spare or not products.OWN_KERNELS or batch_size * self._critic_size < _WORTH_A_THREAD:
            yield lambda task: [task(critic) for critic in self._critics]
            return
        half = -(-len(self._critics) // 2)

        def for_each(task: Callable[[Critic], Any]) -> list[Any]:
            others = [pool.submit(task, critic) for critic in self._critics[half:]]
            return [*map(task, self._critics[:half]), *(future.result() for future in others)]

        with ThreadPoolExecutor(1) as pool:
            yield for_each

    def _step(self, model: Any, batch: replay.Batch, for_each: ForEachCritic, move_targets: bool) -> dict[str, float]:
        size, actions = batch.actions.shape
        draw, traces = self._actor.draw(batch.values)
        log_prob = draw.log_prob()
        mean_log_prob = float(log_prob[:size].sum()) / size
        log = self._train_entropy(model, mean_log_prob)
        ent_coef = log["ent_coef"]

        rows = np.concatenate([draw.features, draw.actions], axis=1)
        ahead = reduce(np.minimum, for_each(lambda critic: critic.target_values(rows[size:])))
        targets = np.add(batch.rewards, batch.discounts * (ahead - ent_coef * log_prob[size:]), dtype=np.float32)
        played = np.concatenate([draw.features[:size], batch.actions], axis=1, dtype=np.float32)

        def train_critic(critic: Critic) -> tuple[float, np.ndarray]:
            return self._train_critic(model, critic, played, targets, move_targets), critic.values(rows[:size])

        losses, values = zip(*for_each(train_critic), strict=True)
        smallest = np.argmin(values, axis=0)
        # What the actor climbs: the smallest critic's value, through its slopes along the actions.
        slopes = reduce(np.add, for_each(lambda c: c.action_slopes(smallest == self._critics.index(c), actions)))
        self._actor.train(draw, traces, slopes, ent_coef)
        value = float(reduce(np.minimum, values).sum()) / size
        return log | {"critic_loss": sum(losses), "actor_loss": ent_coef * mean_log_prob - value}

    def _train_entropy(self, model: Any, mean_log_prob: float) -> dict[str, float]:
        """The rest of the step uses the coefficient from before this update."""
        if model.ent_coef_optimizer is None:
            return {"ent_coef": model.ent_coef_tensor.item()}
        weight = self._log_ent_coef
        before, grad = weight.value.item(), -mean_log_prob - model.target_entropy
        weight.grad[...] = grad
        weight.step(adam.settings(model.ent_coef_optimizer.param_groups[0]))
        return {"ent_coef": math.exp(before), "ent_coef_loss": before * grad}
