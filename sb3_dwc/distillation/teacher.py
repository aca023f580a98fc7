"""Any agent, as a source of labels and of what an error costs."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch as th
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy

from hw_export.circuit import Circuit
from hw_export.circuit.carry import guards_alone
from hw_export.circuit.json_text import circuit_text
from hw_export.circuit.memory import Rule
from sb3_dwc.actuation import Actuation
from sb3_dwc.controller import find_controller
from sb3_dwc.distillation.ends import fit_knots
from sb3_dwc.distillation.rollouts import Actor
from sb3_dwc.distillation.teachers.adapter import Adapter
from sb3_dwc.head import choices, count_groups
from sb3_dwc.recall import Recall

_LEAST_WEIGHT, _MOST_WEIGHT = 0.2, 20.0  # of the mean
_SAME = 0.01  # of the actions' spread, for two answers; a solver's start changes them less
_PROBE = 0.3  # on each side of a label, at which a teacher's own cost is asked
_PAST_THE_END = 0.1  # so that a student which errs a little still gives the end of its range


def guards_of(model: Any) -> str:
    if isinstance(model, Circuit):
        return circuit_text(guards_alone(model)) if model.guards else ""
    return controller.actuation.guards if (controller := find_controller(model)) else ""


class Teacher:
    """A label is a flat action on the head's scale, from -1 to 1. A discrete one has a column for each choice.

    ``actuation`` is the student's: it leads from labels to the environment's units, and holds the teacher's guards.

    :param model: Anything with SB3's ``predict``, or None where a log has the actions.
    :param normalize: Maps raw observations, with the model's registers, to what it takes.
    :param recall: What works out the registers that the model was trained behind.
    """

    def __init__(
        self,
        model: Any,
        env: Any,
        normalize: Callable[[Any], Any] = lambda seen: seen,
        recall: Recall | None = None,
    ) -> None:
        self.model, self._env, self._normalize, self._recall = model, env, normalize, recall
        self._space: Any = env.action_space
        self.choices, self.groups = choices(env.action_space), count_groups(env.action_space)
        self._policy: Any = model if isinstance(model, BasePolicy) else getattr(model, "policy", None)
        self._has_cost = isinstance(model, Adapter) and model.cost is not None
        self._critic: Any = getattr(self._policy, "critic", None)
        self.actuation = Actuation(guards=guards_of(model))
        self.has_state, self.skipped = bool(recall), 0
        self.seen: Any = None  # what the model took at the last step
        self._registers: Any = None
        self._state: Any = None
        self._turn, self._to_critic = 0, th.tensor([1.0, 0.0])
        self._held = np.zeros((env.num_envs, *(env.action_space.shape or ())))

    @property
    def has_critic(self) -> bool:
        """A teacher's own cost stands in for one. One that was never trained, as a student's own, would mislead."""
        trained = hasattr(self._critic, "q_networks") and getattr(self.model, "_n_updates", 0) > 0
        return trained or (self._has_cost and not self.choices)

    @property
    def error(self) -> str:
        """What the teacher last raised."""
        return self.model.error if isinstance(self.model, Adapter) else ""

    @property
    def rules(self) -> tuple[Rule, ...]:
        """Those of its own registers."""
        if self._recall:
            return self._recall.registers.rules
        return self.model.memory.rules if isinstance(self.model, Circuit) else ()

    def failure(self, of_cost: bool = False) -> ValueError:
        """The error for a teacher that has not given one label."""
        what = f"raised {self.error} each time" if self.error else "gave only NaN, None or infinite values"
        whose = "teacher's cost" if of_cost else "teacher"
        return ValueError(f"The {whose} {what}. Mend it, or use the environment that it was made for.")

    def _sight(self, observation: Any, registers: Any, starts: np.ndarray | None) -> tuple[Any, Any]:
        if recall := self._recall:
            registers = recall.registers.resumed(registers, starts, len(recall.sensors.flatten_array(observation)))
            observation, registers = recall.observe(observation, registers, batched=True)
        return self._normalize(observation), registers

    def first_sight(self, observation: Any) -> Any:
        """Return what the model takes, if each raw observation starts an episode."""
        return self._sight(observation, None, None)[0]

    def driving(self, actor: Actor) -> Actor:
        """Return an actor that also tells the teacher which actions the plant gets, since it may remember them."""

        def act(observation: Any, starts: np.ndarray) -> np.ndarray:
            actions = actor(observation, starts)
            if self._recall:
                self._registers = self._recall.registers.driven(self._registers, actions)
            elif isinstance(self.model, Circuit) and self.model.registers:
                self._state = self.model.memory.driven(self._state, actions)
            return actions

        return act

    def ask(self, seen: Any, state: Any, episode_starts: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """Return the teacher's actions, whether each is finite, and its next state."""
        masks = {"action_masks": get_action_masks(self._env)} if isinstance(self.model, MaskablePPO) else {}
        actions, state = self.model.predict(seen, state, episode_starts, deterministic=True, **masks)
        if (actions := np.asarray(actions)).shape[1:] != self._space.shape:
            raise ValueError(
                f"The teacher has actions {actions.shape[1:]}, but the environment has {self._space.shape}: use the "
                "environment that it was trained on."
            )
        return actions, np.isfinite(actions).reshape(len(actions), -1).all(axis=1), state

    def act(self, observation: Any, episode_starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return actions that the plant can take, and which are the teacher's. Where it fails, its last one is held."""
        self.seen, self._registers = self._sight(observation, self._registers, episode_starts)
        actions, usable, self._state = self.ask(self.seen, self._state, episode_starts)
        self.has_state |= self.model.has_state if isinstance(self.model, Adapter) else self._state is not None
        self.skipped += int(np.sum(~usable))
        self._held[usable] = actions[usable]
        if self.choices:
            return self._held.astype(np.int64), usable
        kind = self._space.dtype if actions.dtype.kind != "f" else actions.dtype
        return self._held.clip(self._space.low, self._space.high).astype(kind), usable

    def notice_state(self, answers: Sequence[tuple[Any, np.ndarray]]) -> None:
        """Find out whether a teacher keeps a state in itself, by asking anew what it has answered within episodes."""
        if self.has_state or not isinstance(self.model, Adapter) or not answers:
            return
        starts = np.ones(len(self._held), bool)
        anew = np.concatenate([self.ask(seen, None, starts)[0] for seen, _ in answers])
        before = np.concatenate([actions for _, actions in answers])
        anew = anew if self.choices else anew.clip(self._space.low, self._space.high)
        known = np.isfinite(anew - before)
        if known.any() and np.abs(anew - before)[known].mean() > _SAME * (before[known].std() or abs(before[known][0])):
            self.has_state = self.model.keeps in ("state", "copies") or len(starts) == 1
            found = "The teacher gave another action when it was asked again"
            remedy = "Give a class with `predict`, so that each environment has an object of its own."
            if not self.has_state and self.model.keeps == "shared":
                raise ValueError(f"{found}, so it keeps a state, and it cannot be copied. {remedy}")
            if not self.has_state:
                warnings.warn(f"{found}. Noise does no harm, but a state would be mixed up. {remedy}", stacklevel=4)

    def fit_scale(self, met: np.ndarray, far: np.ndarray) -> None:
        """Choose the student's continuous actions from the teacher's, in the states that it met and in far ones."""
        low, high = (bound.ravel().astype(np.float64) for bound in (self._space.low, self._space.high))
        met, far = (actions.reshape(-1, self.groups).astype(np.float64).clip(low, high) for actions in (met, far))
        knots = list(map(fit_knots, met.T, far.T, low, high))
        dtype = np.result_type(self._space.dtype, np.float32).name
        self.actuation = replace(self.actuation, knots=knots, dtype=dtype)
        if self.has_critic and not self._has_cost:
            # It reads the teacher's own scale, to which the middle of the student's is a straight line.
            middle = self.actuation.unscale(np.multiply.outer([-0.25, 0.25], np.ones(self._space.shape)))
            below, above = th.tensor(self._policy.scale_action(middle)).float().flatten(1)
            self._to_critic = th.stack([2 * (above - below), (above + below) / 2])
        # A plant may cut a fraction off, and so take 0.99 for 0.
        self.actuation = replace(self.actuation, whole=bool(self._space.dtype.kind != "f" and (met % 1 == 0).all()))

    def labels(self, actions: np.ndarray) -> th.Tensor:
        if self.choices:
            chosen = th.from_numpy(actions).reshape(len(actions), -1).T
            return 2 * th.cat([th.eye(size)[own] for size, own in zip(self.choices, chosen, strict=True)], dim=1) - 1
        scaled = self.actuation.scale(actions).reshape(-1, self.groups)
        ends = np.array([(places[0], places[-1]) for places, _ in self.actuation.knots], np.float32).T
        past = (scaled >= 0.99 * ends[1]).astype(np.float32) - (scaled <= 0.99 * ends[0])
        return th.from_numpy(scaled + _PAST_THE_END * past).clamp(-1, 1)

    @th.no_grad()
    def stakes(self, seen: Any, labels: th.Tensor) -> th.Tensor:
        """What the teacher's critic reads, or its score of each choice."""
        if self._has_cost:
            return self._costs(seen, labels)
        if self.choices:
            return self._scores(seen, (labels + 1) / 2).cpu()
        if not self.has_critic:
            return labels[:, :0]
        tensors = self._policy.obs_to_tensor(seen)[0]
        return self._critic.extract_features(tensors, self._critic.features_extractor).cpu()

    def _costs(self, seen: Any, labels: th.Tensor) -> th.Tensor:
        """Minus the cost of each choice; or the labels, with the cost's slope and curvature along each."""
        steps = th.eye(self.groups)
        probes = 4 * steps if self.choices else _PROBE * th.cat([steps, -steps, 0 * steps[:1]])
        actions = self.to_environment((labels[:, None] + probes).flatten(0, 1))
        costs = th.from_numpy(self.model.costs(seen, actions.reshape(len(labels), len(probes), *self._space.shape)))
        if self.choices:
            return (costs.amin(dim=1, keepdim=True) - costs).float()
        above, below, at = costs.split([self.groups, self.groups, 1], dim=1)
        slopes, curvatures = (above - below) / (2 * _PROBE), (above + below - 2 * at).clamp(min=0) / _PROBE**2
        return th.cat([labels, slopes.float(), curvatures.float()], dim=1)

    def _scores(self, seen: Any, one_hot: th.Tensor) -> th.Tensor:
        """Each choice's value or probability, where the teacher has one."""
        policy = self._policy
        if hasattr(policy, "q_net"):
            return policy.q_net(policy.obs_to_tensor(seen)[0])
        if hasattr(policy, "quantile_net"):
            return policy.quantile_net(policy.obs_to_tensor(seen)[0]).mean(dim=1)
        if not isinstance(policy, ActorCriticPolicy) or self._state is not None:
            return one_hot
        parts: Any = policy.get_distribution(policy.obs_to_tensor(seen)[0]).distribution
        return th.cat([part.probs for part in (parts if isinstance(parts, list) else [parts])], dim=1)

    def to_environment(self, labels: th.Tensor) -> np.ndarray:
        """The student's actions for these outputs of its head, before guards."""
        if self.choices:
            actions = th.stack([part.argmax(dim=1) for part in labels.split(self.choices, dim=1)], dim=1).numpy()
        else:
            actions = self.actuation.unscale(labels.numpy())
        return actions.reshape(-1, *self._space.shape)

    def errors(self, actions: np.ndarray, own: np.ndarray) -> np.ndarray:
        """The squared error in each state, as a share of the variance of ``own``; or whether the choice is another."""
        actions, own = (one.reshape(len(own), -1).astype(np.float64) for one in (actions, own))
        if self.choices:
            return (actions != own).mean(axis=1)
        spread = own.var(axis=0)
        return (np.square(actions - own) / np.where(spread > 0, spread, 1 + np.square(own[0]))).mean(axis=1)

    def disturb(self, actions: th.Tensor, most: float) -> th.Tensor:
        """Add noise, from none in the first environment to ``most`` in the last."""
        reach = most * (4 if self.choices else 1)  # a choice changes only once the noise bridges -1 and 1
        return actions + th.linspace(0, reach, len(actions))[:, None] * th.randn_like(actions)

    def regrets(self, scores: th.Tensor) -> th.Tensor:
        """Weigh each choice by what taking it loses, and the best by what missing it loses."""
        parts = []
        for part in scores.split(self.choices, dim=1):
            top = part.topk(min(2, part.shape[1]), dim=1).values
            parts.append(top[:, :1] - th.minimum(part, top[:, -1:]))
        return balanced(th.cat(parts, dim=1))

    def values(self, features: th.Tensor, actions: th.Tensor) -> th.Tensor:
        """The critic's values. Its networks take turns, which halves the cost."""
        if self._has_cost:
            labels, slopes, curvatures = features.chunk(3, dim=1)
            return -((actions - labels) * (slopes + curvatures * (actions - labels) / 2)).sum(dim=1)
        self._turn = (self._turn + 1) % len(self._critic.q_networks)
        inputs = th.cat([features, actions * self._to_critic[0] + self._to_critic[1]], dim=1).to(self.model.device)
        return self._critic.q_networks[self._turn](inputs).mean(dim=1).cpu()

    def value_slope(self, features: th.Tensor, actions: th.Tensor) -> th.Tensor:
        """The critic's gradient at ``actions``."""
        actions = actions.detach().requires_grad_()
        return th.autograd.grad(self.values(features, actions).sum(), actions)[0]


def balanced(weights: th.Tensor) -> th.Tensor:
    """Scale weights to suit every reward scale, so that no state is ignored and none rules."""
    return _LEAST_WEIGHT + (weights / (weights.mean() + 1e-30)).clamp(max=_MOST_WEIGHT)
