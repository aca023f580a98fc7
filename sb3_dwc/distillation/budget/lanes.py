"""One way to spend a budget: on LUTs alone, or on direct paths and LUTs that correct them."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch as th

from hw_export.ports.io_file import Channel
from sb3_dwc.distillation.budget.columns import Columns
from sb3_dwc.distillation.budget.draft import Batch, Draft
from sb3_dwc.distillation.budget.groups import Groups
from sb3_dwc.distillation.budget.prices import Prices
from sb3_dwc.distillation.budget.search import Search
from sb3_dwc.distillation.budget.targets import weigh
from sb3_dwc.distillation.dataset import Dataset
from sb3_dwc.distillation.direct.paths import Paths
from sb3_dwc.distillation.rollouts import States
from sb3_dwc.distillation.trials import Student, Trials
from sb3_dwc.law import CORRECTION_BITS

_STATES = 500_000
_SKETCH = 0.1  # of the time, at most


@dataclass(frozen=True)
class Lane:
    """:param rounds: The labelled ones so far, with the demonstration first."""

    trials: Trials
    rounds: Sequence[States]
    columns: Columns
    paths: Paths
    prices: Prices
    groups: Groups

    def behind(self, paths: Paths, luts: int) -> "Lane":
        """Return the lane of paths that take so many LUTs. An action with a law has a table of corrections."""
        prices, channels = copy.copy(self.prices), self.trials.readings.channels[1]
        prices.fixed += luts
        tables = [Channel(bits=CORRECTION_BITS) if law else own for law, own in zip(paths.laws, channels, strict=True)]
        groups = Groups(prices, tables, [])
        groups.stops = {group: count for group, count in self.groups.stops.items() if not paths.laws[group]}
        return replace(self, paths=paths, prices=prices, groups=groups)

    @cached_property
    def dataset(self) -> Dataset:
        dataset = Dataset(self.rounds[0], self.trials.far, _STATES, self._prepare)
        for states in self.rounds[1:]:
            dataset.add(states)
        return dataset

    def _prepare(self, states: States) -> States:
        weighed = weigh(self.trials.teacher, states, bool(self.trials.readings.readable.all()))
        targets, weights = self.paths.corrections(states.values, *weighed)
        codes = th.from_numpy(self.columns.codes(states.values.numpy()))
        return States(codes, targets, weights * th.from_numpy(self.groups.used))

    def search(self, budget: int, rng: np.random.Generator) -> Search:
        def sample(size: int) -> Batch:  # not a method, so that a copy of the search shares the dataset
            return Batch(*(np.ascontiguousarray(column.numpy().T) for column in self.dataset.sample(size)))

        search = Search(budget, self.prices, self.groups, self.columns.tolls(self.paths.columns), sample, rng)
        search.step(0)  # On a first run this compiles the kernels, which should not use up a stage of the search.
        return search

    def sketch(self, budget: int, rng: np.random.Generator) -> Student | None:
        """Return a student that is made in as few steps as a search can take, or None if even that takes too long."""
        search, until = self.search(budget, rng), self.trials.progress() + _SKETCH
        while not search.finished and self.trials.progress() < until:
            search.step(1)
        return self.driver(search.draft) if search.finished else None

    def driver(self, draft: Draft) -> Student:
        def act(values: th.Tensor) -> th.Tensor:
            levels = draft.levels(np.ascontiguousarray(self.columns.codes(values.numpy()).T))
            logits = th.from_numpy(draft.logits(draft.addresses(levels)).T)
            return logits if self.groups.choices else self.paths.labels(values, logits.tanh())

        return act
