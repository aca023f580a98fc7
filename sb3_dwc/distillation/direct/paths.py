"""A student's direct paths, as the search for its LUTs sees them: those learn only what the laws leave."""

from dataclasses import dataclass, replace

import numpy as np
import torch as th

from hw_export.circuit import Direct
from hw_export.circuit.grid import Grid
from hw_export.fpga.parts import Family
from hw_export.verilog.sizes import path_luts
from sb3_dwc.actuation import Actuation
from sb3_dwc.law import Law
from sb3_dwc.sums.options import MAX_TOTAL

_RARE, _ROOM = 0.001, 1.3  # the share of corrections that may be out of reach, and the reach beyond the others
_SLACK = 6  # LUTs of a path, since its adders depend on the table that is learnt later
_FULL = 0.95  # the tanh of the largest correction that is asked for


@dataclass(frozen=True, eq=False)
class Paths:
    """:param actuation: Leads from labels to actions."""

    laws: tuple[Law | None, ...]
    actuation: Actuation

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(sorted({column for law in self.laws if law for column in law.columns}))

    def labels(self, values: th.Tensor, outputs: th.Tensor | None = None) -> th.Tensor:
        """Map the tanh of the head's logits to labels. Without them, the laws act alone."""
        labels = th.zeros(len(values), len(self.laws)) if outputs is None else outputs.clone()
        for index, law in enumerate(self.laws):
            if law:
                actions = law.actions(values.numpy(), law.corrections(labels[:, index].numpy()))
                labels[:, index] = th.from_numpy(np.interp(actions, *np.array(self.actuation.knots[index])[::-1]))
        return labels

    def _lacking(self, index: int, law: Law, values: th.Tensor, labels: th.Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The least correction that gives each label, and how far the total lies past an end that the label is at."""
        words = (np.interp(labels[:, index].numpy(), *np.array(self.actuation.knots[index])) - law.word[3]) / law.word[
            2
        ]
        lacking = (words.clip(law.low, law.high) + 0.5) * 2**law.shift - law.totals(values.numpy()) - law.constant
        is_met = np.where(lacking < 0, words > law.high - 0.5, words < law.low + 0.5)
        return lacking * ~is_met, np.abs(lacking) * is_met

    def reaching(self, values: th.Tensor, labels: th.Tensor) -> "Paths":
        """Return the paths with corrections that can reach these labels."""
        laws = list(self.laws)
        for index, law in enumerate(laws):
            if law:
                reach = _ROOM * np.quantile(np.abs(self._lacking(index, law, values, labels)[0]), 1 - _RARE)
                laws[index] = replace(law, reach=int(np.clip(reach, 4 * law.grain, MAX_TOTAL // 4)))
        return replace(self, laws=tuple(laws))

    def correcting_luts(self, family: Family) -> int:
        """Return the LUTs that add the tables' corrections."""
        luts = 0
        for law in filter(None, self.laws):
            terms = [(law.codes[code].bits - shift, weight) for code, shift, weight in law.terms]
            path, most = Direct(0, law.shift, law.low, law.high, Grid(*law.word)), law.reach // law.grain
            table = [law.constant + law.grain * step for step in range(-most, most + 1)]
            luts += path_luts(terms, table, path, family) - path_luts(terms, [law.constant], path, family) + _SLACK
        return luts

    def corrections(self, values: th.Tensor, targets: th.Tensor, weights: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        """Map the targets and weights of labels to those of the head's tanh."""
        if not any(self.laws):
            return targets, weights
        outputs, weights, sizes = targets.clone(), weights.clone(), th.ones(len(self.laws))
        for index, law in enumerate(self.laws):
            if law:
                lacking, spare = (own / law.reach for own in self._lacking(index, law, values, targets))
                outputs[:, index] = th.from_numpy(lacking.clip(-_FULL, _FULL))
                # Deep in saturation, the correction hardly matters.
                weights[:, index] /= th.from_numpy(1 + (8 * spare) ** 2).float()
                half = np.ptp(np.interp([-0.25, 0.25], *np.array(self.actuation.knots[index])))
                sizes[index] = (law.reach * 2.0**-law.shift * law.word[2] / 2 / half) ** 2
        return outputs, weights * sizes / sizes.mean()


NO_PATHS = Paths((), Actuation())
