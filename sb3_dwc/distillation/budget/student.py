"""From a finished draft to an SB3 model with the same actions."""

from typing import Any

import numpy as np
import torch as th
from stable_baselines3 import PPO, SAC

from sb3_dwc.actuation import Actuation
from sb3_dwc.distillation.budget.columns import Columns
from sb3_dwc.distillation.budget.draft import Draft
from sb3_dwc.distillation.student import fit_encoder, make_student


@th.no_grad()
def student_of(draft: Draft, columns: Columns, env: Any, values: th.Tensor, policy_kwargs: dict[str, Any]) -> SAC | PPO:
    """It has only the registers that it reads.

    :param values: States for the statistics, which only the critics and the evaluation's noise use.
    """
    sums, used, cuts = draft.sums, np.unique(draft.owners).tolist(), columns.codes.cuts
    read = sorted({term.code for index in used for term in sums.terms[index]})
    rules = columns.rules(tuple(cuts[code].column for code in read))
    kept, idle = columns.readings.columns(rules), columns.codes.idle.tolist()
    places = {code: kept.index(cuts[code].column) for code in read}
    design = {
        "codes": [[places[code], *cuts[code][1 : None if cuts[code].column in columns.words else 4]] for code in read],
        "terms": [[[places[own], shift - idle[own], weight] for own, shift, weight in sums.terms[i]] for i in used],
        "thresholds": [(draft.cuts[draft.owners == index] - int(sums.offsets[index])).tolist() for index in used],
    }
    # A policy's groups are equal, so the smaller ones are filled with LUTs that give 0. The export removes those.
    sizes, width, pins = draft.sizes, int(draft.sizes.max()), draft.pins.shape[1]
    shape = {"lut_layers": [width * len(sizes)], "lut_inputs": pins, "wiring": "random", "sums": design}
    student = make_student(env, policy_kwargs | shape, rules)
    controller: Any = student.policy.controller
    controller.actuation = Actuation(io=columns.record(rules))
    fit_encoder(controller, values[:, kept])
    order, filled = np.argsort(draft.groups, kind="stable"), (np.arange(width) < sizes[:, None]).ravel()
    sources, tables = np.zeros((len(filled), pins), np.int32), np.zeros((len(filled), 2**pins), np.float32)
    sources[filled], tables[filled] = draft.pins[order], draft.tables[order] > 0.5
    controller.layers[0].wiring.connect(th.from_numpy(sources).flatten())
    controller.layers[0].tables.copy_(th.from_numpy(2 * tables - 1))
    controller.head.log_alpha.copy_(th.from_numpy(draft.log_steps + np.log(width)))
    controller.head.beta.copy_(th.from_numpy(draft.bias + np.exp(draft.log_steps) * (width - sizes) / 2))
    return student
