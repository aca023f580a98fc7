"""DAgger around the search: the draft drives, the teacher labels, and the best finished drafts play off."""

import copy
from numbers import Integral
from typing import Any

import numpy as np
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecEnv

from sb3_dwc.distillation.budget.columns import Columns
from sb3_dwc.distillation.budget.draft import Draft
from sb3_dwc.distillation.budget.groups import Groups
from sb3_dwc.distillation.budget.lanes import Lane
from sb3_dwc.distillation.budget.prices import Prices
from sb3_dwc.distillation.budget.search import Search, least_luts
from sb3_dwc.distillation.budget.student import exported_luts, student_of
from sb3_dwc.distillation.direct.choice import Choice, Priced
from sb3_dwc.distillation.direct.finder import Finder
from sb3_dwc.distillation.direct.paths import NO_PATHS, Paths
from sb3_dwc.distillation.readings import Readings
from sb3_dwc.distillation.student import make_student
from sb3_dwc.distillation.trials import Trials
from sb3_dwc.head import choices

_MOST_LUTS = 20_000
_NOISE = 0.15  # at most, on a draft's actions
_CHOSEN = ("lut_layers", "lut_inputs", "thermometer_bits", "wiring", "sums", "sum_terms")


class BudgetedCourse:
    """Making one checks the options, before any time is spent."""

    _search: Search | None = None
    _lane: Lane
    _budget: int
    _direct: bool
    _alone: Priced | None = None
    has_learnt = False

    def __init__(
        self,
        env: VecEnv,
        readings: Readings,
        policy_kwargs: dict[str, Any],
        max_luts: int,
        family: str,
        rng: np.random.Generator,
        direct: bool = True,
    ) -> None:
        if given := [name for name in _CHOSEN if name in policy_kwargs]:
            raise ValueError(f"A budget of LUTs chooses {given[0]} itself: leave out one of the two.")
        self._env, self._options, self._rng, self._prices = env, policy_kwargs, rng, Prices(family)
        self._groups = Groups(self._prices, readings.channels[1], choices(env.action_space))
        if isinstance(max_luts, bool) or not isinstance(max_luts, Integral) or int(max_luts) > _MOST_LUTS:
            raise ValueError(f"The budget is {max_luts!r} LUTs. Give a whole number of at most {_MOST_LUTS:,}.")
        self._budget, self._direct = int(max_luts), direct
        self._check_budget()
        make_student(env, policy_kwargs | {"lut_layers": [1]})

    def _check_budget(self, beside: str = "") -> None:
        if self._budget < (least := least_luts(self._prices, self._groups)):
            raise ValueError(
                f"No circuit for these actions fits in {self._budget} LUTs of the {self._prices.family.name} family"
                f"{beside}: the least that works is {least}, and a useful one takes several times that."
            )

    def _student(self, draft: Draft | None, paths: Paths) -> SAC | PPO:
        return student_of(draft, self._lane.columns, self._env, self._values, self._options, paths)

    def train(self, trials: Trials) -> None:
        teacher, first, rollout_time = trials.teacher, trials.demonstrate(), trials.progress()
        finder, family = Finder(trials, first, self._direct), self._prices.family
        rounds = [states for states, _ in finder.rounds]
        self._values = rounds[0].values.flatten(0, 1)
        guards = teacher.actuation.guard_circuit if teacher.actuation.guards else None
        columns = Columns(trials.readings, rounds[0], guards, self._prices, self._budget, finder.edges())
        if guards:
            luts, self._groups.stops = columns.guard_luts()
            self._prices.fixed += luts
            self._check_budget(f" beside the teacher's guards, which take up to {luts}")
        self._lane = Lane(trials, rounds, columns, NO_PATHS, self._prices, self._groups)
        self.has_learnt = True  # enough for a circuit that is made in haste
        choice = Choice(trials, finder, columns, lambda paths: exported_luts(self._student(None, paths), family))
        self._alone = choice.alone(self._budget)
        if not choice.is_settled:
            if base := choice.base(self._budget - least_luts(self._prices, self._groups), family):
                lanes = self._lane.behind(*base), self._lane
                self._lane = lanes[not choice.pays(*(lane.sketch(self._budget, self._rng) for lane in lanes))]
            self._learn(trials, self._lane, rollout_time)
        draft = trials.best().state if trials.finalists else self._search and self._search.draft
        if self._alone and not choice.enter(self._alone, self._lane.driver(draft) if draft else None):
            self._alone = None
        trials.choose(self._lane.driver)

    def _learn(self, trials: Trials, lane: Lane, rollout_time: float) -> None:
        search = lane.search(self._budget, self._rng)
        start, end, progress = trials.progress(), trials.end_of_training(rollout_time), 0.0
        while progress < 1 or not search.finished:
            # Ctrl-C can come in the middle of a step, so it gets a copy from between two.
            self._search = copy.deepcopy(search)
            now = trials.progress()
            pause = min(now + rollout_time, end)
            while True:
                search.step(progress := (now - start) / (end - start) if now < end else 1)
                if (now := trials.progress()) >= pause and (now < end or search.finished):
                    break
            act = lane.driver(search.draft)
            if search.finished:
                states, played = trials.play(act)
                trials.enter(copy.deepcopy(search.draft), played.returns, act)
            else:  # A finished circuit errs more than a draft, and so strays further.
                states = trials.play(act, _NOISE)[0]
            lane.dataset.add(states)
            rollout_time = trials.progress() - now
        self._search = search

    def graduate(self, draft: Draft | None) -> tuple[SAC | PPO, int]:
        """Return this finalist as a model, or else the laws alone or the draft, finished in haste; and its LUTs."""
        if self._alone and not draft:
            return self._student(None, self._alone.paths), self._alone.luts
        search = self._search or self._lane.search(self._budget, self._rng)
        while not search.finished:
            search.step(1)
        # All finished drafts have one shape, and so one size.
        return self._student(draft or search.draft, self._lane.paths), search.luts()
