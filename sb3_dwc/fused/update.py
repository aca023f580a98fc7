"""The steps of ``SAC.train`` in its order, on its parameters, optimisers and random numbers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th

from sb3_dwc.divergence import Diverged
from sb3_dwc.fused.actor import Actor, Draw
from sb3_dwc.fused.critic import Critic
from sb3_dwc.kernels.adam import follow, stepper
from sb3_dwc.kernels.matrix import Matrix


@th.no_grad()
def train(model: Any, gradient_steps: int, batch_size: int) -> None:
    model.policy.set_training_mode(True)
    optimizers = [model.actor.optimizer, model.critic.optimizer, model.ent_coef_optimizer]
    model._update_learning_rate([optimizer for optimizer in optimizers if optimizer is not None])
    # Made anew for each call, so that nothing goes stale when a callback loads or edits the parameters.
    update = _Update(model)
    logs = []
    for step in range(gradient_steps):
        logs.append(update.step(model.replay_buffer.sample(batch_size, env=model._vec_normalize_env)))
        if step % model.target_update_interval == 0:
            update.move_targets()
    model._n_updates += gradient_steps
    model.logger.record("train/n_updates", model._n_updates, exclude="tensorboard")
    for name in logs[0] if logs else ():
        model.logger.record(f"train/{name}", sum(log[name] for log in logs) / len(logs))


def _steppers(optimizer: th.optim.Optimizer, parameters: Any) -> list[Callable[[np.ndarray], None]]:
    return [stepper(optimizer, optimizer.param_groups[0], parameter) for parameter in parameters]


def _joined(features: np.ndarray, actions: np.ndarray) -> Matrix:
    return Matrix(np.concatenate([features, actions], axis=1, dtype=np.float32))


class _Update:
    def __init__(self, model: Any) -> None:
        self._model, self._actor, self._optimizer = model, Actor(model.actor), model.actor.optimizer
        self._normalizer, networks = model.policy.controller.normalizer, model.critic.q_networks
        self._critics = [Critic(network) for network in networks]
        self._targets = [Critic(network) for network in model.critic_target.q_networks]
        self._critic_steps = [_steppers(model.critic.optimizer, network.parameters()) for network in networks]
        decay = getattr(model.critic, "step_hooks", None)
        self._shrink = decay.factor(model.critic.optimizer.param_groups[0]) if decay else 1
        learnt = model.ent_coef_optimizer is not None
        self._entropy_step = _steppers(model.ent_coef_optimizer, [model.log_ent_coef])[0] if learnt else None
        self._actions = model.policy.controller.head.groups

    def step(self, batch: Any) -> dict[str, float]:
        values = self._normalizer.sensors.flatten(batch.observations)
        self._normalizer.observe(values)
        draw = self._actor.draw(values, traced=True)
        log = self._train_entropy(draw)
        targets = self._target_values(batch, log["ent_coef"])
        log["critic_loss"] = self._train_critics(_joined(draw.features, batch.actions.numpy()), targets)
        log["actor_loss"] = self._train_actor(draw, _joined(draw.features, draw.actions), log["ent_coef"])
        return log

    def _train_entropy(self, draw: Draw) -> dict[str, float]:
        """The rest of the step uses the coefficient from before this update."""
        if self._entropy_step is None:
            return {"ent_coef": self._model.ent_coef_tensor.item()}
        before, grad = self._model.log_ent_coef.item(), -float(draw.log_prob.mean()) - self._model.target_entropy
        self._entropy_step(np.array([grad], np.float32))
        return {"ent_coef": math.exp(before), "ent_coef_loss": before * grad}

    def _target_values(self, batch: Any, ent_coef: float) -> np.ndarray:
        draw = self._actor.draw(self._normalizer.sensors.flatten(batch.next_observations), traced=False)
        rows = _joined(draw.features, draw.actions)
        ahead = np.min([target.forward(rows).values for target in self._targets], axis=0) - ent_coef * draw.log_prob
        discounts = self._model.gamma if getattr(batch, "discounts", None) is None else batch.discounts.numpy().ravel()
        return batch.rewards.numpy().ravel() + (1 - batch.dones.numpy().ravel()) * discounts * ahead

    def _train_critics(self, rows: Matrix, targets: np.ndarray) -> float:
        loss = 0.0
        for critic, steps in zip(self._critics, self._critic_steps, strict=True):
            done = critic.forward(rows)
            errors = (done.values - targets).astype(np.float32)
            loss += 0.5 * float(errors @ errors) / len(errors)
            if not math.isfinite(loss):
                raise Diverged("The critics' loss is NaN or infinite.")
            grads = critic.parameter_gradients(done, errors / len(errors))
            if self._shrink != 1:
                for weights in critic.arrays[::2]:
                    weights *= np.float32(self._shrink)
            for step, grad in zip(steps, grads, strict=True):
                step(grad)
            critic.refresh()
        return loss

    def _train_actor(self, draw: Draw, rows: Matrix, ent_coef: float) -> float:
        passes = [critic.forward(rows) for critic in self._critics]
        values, slopes = np.array([done.values for done in passes]), np.empty_like(draw.actions)
        smallest = values.argmin(axis=0)
        for index, (critic, done) in enumerate(zip(self._critics, passes, strict=True)):
            chosen = np.flatnonzero(smallest == index)
            slopes[chosen] = critic.action_gradients(done, chosen, self._actions)
        self._actor.set_gradients(draw, slopes, ent_coef)
        self._optimizer.step()
        self._actor.refresh()
        return float((ent_coef * draw.log_prob - values.min(axis=0)).mean())

    def move_targets(self) -> None:
        for target, critic in zip(self._targets, self._critics, strict=True):
            for lagging, online in zip(target.arrays, critic.arrays, strict=True):
                follow(lagging.ravel(), online.ravel(), self._model.tau)
            target.refresh()
