"""DAgger from a teacher, while pruning takes the network down through a list of costs."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch as th
from torch.fx.experimental.proxy_tensor import make_fx

from benchmarks.peer import weights
from benchmarks.peer.design import Design
from benchmarks.peer.episodes import Episodes, Policy
from benchmarks.peer.network import Network
from benchmarks.peer.teacher import Labelled, Teacher

HIDDEN = [40, 24]
BATCH = 256
MEMORY = 100_000  # states
RATE, WIDTH_RATE = 4e-3, 5e-3
SHRINKAGE = 0.02  # of the rate: a lasso, which gathers the work in few weights
MEAN_BITS = 4.0
CRITIC_WEIGHT, CRITIC_WEIGHT_WITH_FALLS = 0.7, 1.5
SEARCH_ROUNDS, ROUNDING_ROUNDS, CANDIDATES = 6, 4, 3  # after each round the student plays
ROUND_STATES, CANDIDATE_STATES = 2500, 5000  # at least
FIRST_SEED = 10_000  # far from those that are scored
TEACHER_NOISE = (0.0, 0.15, 0.3, 0.5)  # in the first episodes, to show states beside its path
PATIENCE = 25


class Distillation:
    """One network, which `search` makes cheaper step by step. `settle` turns it into a design on the way."""

    def __init__(self, task: str, teacher: Path, hidden: list[int], seed: int) -> None:
        th.manual_seed(seed)
        self._rng, self._seeds = np.random.default_rng(seed), itertools.count(FIRST_SEED * (seed + 1))
        self._episodes = Episodes(task)
        self._teacher = Teacher(teacher, task, self._episodes.action_space.high)
        paths = [
            path
            for noise in TEACHER_NOISE
            for path in self._play(partial(self._noisy_teacher, noise), CANDIDATE_STATES)[1]
        ]
        self._hopeful = _hopeful_states(paths)
        self._memory = self._teacher.label(seen := self._hopeful(paths))
        actions = self._memory.actions.shape[1]
        self._network = Network(seen.mean(axis=0), seen.std(axis=0) + 1e-6, HIDDEN, actions, hidden)
        self._gradients = _compiled_gradients(self._network, _sample(self._memory, BATCH))
        self._optimizer = th.optim.Adam(
            [{"params": p} for p in self._network.parameters()], betas=(0.9, 0.995), fused=True
        )
        self._pressure, self._least_worth = math.log(1e-2), 0.0

    def search(self, goal: float, steps: int) -> None:
        """Prune float weights down to ``goal``, while a PI controller's penalty holds the mean bit width."""
        network, excess = self._network, 0.0
        start, floats = weights.cost(network), network.weights.detach()
        for step in range(1, steps + 1):
            progress = step / steps
            scale = min(1, step / 50, 0.3 + 3 * (1 - progress))
            bits = self._update(RATE * scale, WIDTH_RATE * scale, math.exp(self._pressure + 3 * excess))
            excess = max(-0.5, min(bits - MEAN_BITS, 0.5))
            self._pressure = max(-9, min(self._pressure + 0.003 * excess, 1))
            floats -= floats.sign() * (RATE * scale * SHRINKAGE)
            if step % 25 == 0:
                budget = start * (goal / start) ** max(0, min((progress - 0.05) / 0.75, 1))
                self._least_worth = weights.prune(network, self._sensitivity(), budget)
            if step % (steps // SEARCH_ROUNDS) == 0:
                self._try(ROUND_STATES, f"cost {weights.cost(network):.0f}, {bits:.1f} bits")

    def settle(self, steps: int) -> Design:
        """Round the weights and tune the biases. Afterwards the weights float again, for the next search."""
        rounds, candidates = ROUNDING_ROUNDS + CANDIDATES, []
        values = [tensor.detach() for tensor in self._network.parameters()[0]]
        before = [tensor.clone() for tensor in values]
        rounding = weights.Rounding(self._network, self._sensitivity(), self._least_worth)
        for turn in range(rounds):
            length = steps // 5 if turn < ROUNDING_ROUNDS else steps // 15
            for step in range(1, length + 1):
                self._update(RATE * 0.5 * (1 - turn / rounds), 0.0, 0.0)
                rounding.fix((turn + step / length) / ROUNDING_ROUNDS)
            if turn >= ROUNDING_ROUNDS:
                candidates.append(self._try(CANDIDATE_STATES, "rounded"))
            elif turn % 2:
                self._try(ROUND_STATES, "rounding")
        for tensor, value in zip(values, before, strict=True):
            tensor.copy_(value)
        return max(candidates, key=lambda candidate: candidate[0])[1]

    def _sensitivity(self) -> th.Tensor:
        return self._optimizer.state[self._network.weights]["exp_avg_sq"].clone()

    def _update(self, rate: float, width_rate: float, penalty: float) -> float:
        self._optimizer.param_groups[0]["lr"], self._optimizer.param_groups[1]["lr"] = rate, width_rate
        critic_weight = CRITIC_WEIGHT_WITH_FALLS if self._episodes.fell else CRITIC_WEIGHT
        bits = self._gradients(_sample(self._memory, BATCH), th.tensor([penalty, critic_weight]))
        self._optimizer.step()
        return bits

    def _try(self, states: int, note: str) -> tuple[float, Design]:
        """Let the student play, and have the teacher label the states that it met."""
        design = self._network.design()
        returns, paths = self._play(design.actions, states)
        fresh = self._teacher.label(seen := self._hopeful(paths))
        self._memory = Labelled(*(th.cat(pair)[-MEMORY:] for pair in zip(self._memory, fresh, strict=True)))
        error = np.sqrt(np.mean((design.actions(seen) - fresh.actions.numpy()) ** 2))
        print(f"  {note}: error {error:.3f}, return {returns.mean():.0f}", flush=True)
        return returns.mean(), design

    def _play(self, policy: Policy, states: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """Play whole episodes until they hold this many states."""
        returns, paths = [], []
        while (missing := states - sum(map(len, paths))) > 0:
            count = math.ceil(missing / (np.mean(list(map(len, paths))) if paths else 1000))
            some, more = self._episodes.play(policy, list(itertools.islice(self._seeds, min(count, 16))))
            returns, paths = [*returns, *some], paths + more
        return np.array(returns), paths

    def _noisy_teacher(self, noise: float, observations: np.ndarray) -> np.ndarray:
        actions = self._teacher.act(observations)
        return (actions + noise * self._rng.standard_normal(actions.shape)).clip(-1, 1)


def distil(
    task: str, teacher: Path, costs: Sequence[int], steps: int, hidden: list[int], seed: int
) -> Iterator[Design]:
    """Yield a design for each cost, which must fall. Each gets ``steps`` updates, and the first twice as many."""
    distillation = Distillation(task, teacher, hidden, seed)
    for stage, cost in enumerate(costs):
        distillation.search(cost, steps * 2 // 3 + steps * (stage == 0))
        yield distillation.settle(steps // 3)


def _sample(memory: Labelled, size: int) -> Labelled:
    rows = th.randint(len(memory.states), (size,))
    return Labelled(*(column.index_select(0, rows) for column in memory))


def _hopeful_states(teachers: list[np.ndarray]) -> Callable[[list[np.ndarray]], np.ndarray]:
    """Return a filter that, as our own distiller does, drops what has long been far outside the teacher's range."""
    low, high = (np.median([end(path, axis=0) for path in teachers], axis=0) for end in (np.min, np.max))
    reach = np.where(high > low, high - low, np.inf)

    def kept(path: np.ndarray) -> np.ndarray:
        inside, step = (np.abs(path - (low + high) / 2) <= reach).all(axis=1), np.arange(len(path))
        return path[step - np.maximum.accumulate(step * inside) < PATIENCE]

    return lambda paths: np.concatenate(list(map(kept, paths)))


def _compiled_gradients(network: Network, example: Labelled) -> Callable[[Labelled, th.Tensor], float]:
    """Return a function of a batch, the penalty and the critic's weight. It sets the gradients and gives the bits.

    Through Keras, an update would spend most of its time in Python. So it is traced once, and compiled.
    """
    parameters = [tensor for group in network.parameters() for tensor in group]
    traced = [network.mean, network.std, network.mask, *parameters]

    def unit(gradient: th.Tensor) -> th.Tensor:
        return gradient / (gradient.abs().mean() + 1e-12)

    def update(columns: list[th.Tensor], mix: th.Tensor, _traced: list[th.Tensor]) -> list[th.Tensor]:
        batch = Labelled(*columns)
        unclipped, bits = network(batch.states)
        error = unclipped.detach().clamp(-1, 1) - batch.actions
        slope = unit(error) + mix[1] * unit((batch.curvatures * error[:, None]).sum(dim=2) - batch.slopes)
        slope = slope * ((unclipped.abs() < 1) | (slope * unclipped > 0))  # a clipped action can only come back
        return [bits, *th.autograd.grad((unclipped * slope).sum() / BATCH + mix[0] * bits, parameters)]

    graph = make_fx(update)(list(example), th.ones(2), traced)
    graph.graph.eliminate_dead_code()
    graph.recompile()
    compiled = th.compile(graph, dynamic=False)

    @th.no_grad()
    def gradients(batch: Labelled, mix: th.Tensor) -> float:
        bits, *found = compiled(list(batch), mix, traced)
        for parameter, gradient in zip(parameters, found, strict=True):
            parameter.grad = gradient.contiguous()
        return bits.item()

    return gradients
