"""From a finished draft to an SB3 model with the same actions."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch as th
from stable_baselines3 import PPO, SAC

from hw_export import load_circuit
from hw_export.fpga.parts import Family
from hw_export.ports.layout import build_interface
from hw_export.verilog.emit import emit_rtl
from hw_export.verilog.rtl import RtlOptions
from sb3_dwc.distillation.budget.columns import Columns
from sb3_dwc.distillation.budget.draft import Draft
from sb3_dwc.distillation.direct.paths import NO_PATHS, Paths
from sb3_dwc.distillation.student import fit_encoder, make_student

NO_SUMS = {"codes": [], "terms": [[]], "thresholds": [[1]]}


@th.no_grad()
def student_of(
    draft: Draft | None,
    columns: Columns,
    env: Any,
    values: th.Tensor,
    policy_kwargs: dict[str, Any],
    paths: Paths = NO_PATHS,
) -> SAC | PPO:
    """It has only the registers that it reads. With no draft it has only its paths, and LUTs that give 0.

    :param values: States for the statistics, which only the critics and the evaluation's noise use.
    """
    cuts, used = columns.codes.cuts, np.unique(draft.owners).tolist() if draft else []
    read = sorted({term.code for index in used for term in draft.sums.terms[index]}) if draft else []
    rules = columns.rules((*paths.columns, *(cuts[code].column for code in read)))
    kept = columns.readings.columns(rules)
    shape: dict[str, Any] = {"lut_layers": [len(paths.laws)], "wiring": "random", "sums": NO_SUMS}
    if draft:
        design = _design(draft, columns, used, {code: kept.index(cuts[code].column) for code in read})
        width = int(draft.sizes.max())
        shape |= {"lut_layers": [width * len(draft.sizes)], "lut_inputs": draft.pins.shape[1], "sums": design}
    student = make_student(env, policy_kwargs | shape, rules)
    controller: Any = student.policy.controller
    controller.actuation = replace(paths.actuation, io=columns.record(rules))
    if any(paths.laws):
        places = {column: place for place, column in enumerate(kept)}
        controller.laws = tuple(law and law.renumbered(places) for law in paths.laws)
    fit_encoder(controller, values[:, kept])
    if draft:
        _copy_luts(draft, controller)
    else:
        controller.layers[0].tables.fill_(-1)
    return student


def _design(draft: Draft, columns: Columns, used: list[int], places: dict[int, int]) -> dict[str, Any]:
    """:param places: The student's column of each code that the ``used`` sums read."""
    sums, cuts, idle = draft.sums, columns.codes.cuts, columns.codes.idle.tolist()
    return {
        "codes": [
            [places[code], *cuts[code][1 : None if cuts[code].column in columns.words else 4]] for code in places
        ],
        "terms": [[[places[own], shift - idle[own], weight] for own, shift, weight in sums.terms[i]] for i in used],
        "thresholds": [(draft.cuts[draft.owners == index] - int(sums.offsets[index])).tolist() for index in used],
    }


def _copy_luts(draft: Draft, controller: Any) -> None:
    # A policy's groups are equal, so the smaller ones are filled with LUTs that give 0. The export removes those.
    sizes, width, pins = draft.sizes, int(draft.sizes.max()), draft.pins.shape[1]
    order, filled = np.argsort(draft.groups, kind="stable"), (np.arange(width) < sizes[:, None]).ravel()
    sources, tables = np.zeros((len(filled), pins), np.int32), np.zeros((len(filled), 2**pins), np.float32)
    sources[filled], tables[filled] = draft.pins[order], draft.tables[order] > 0.5
    controller.layers[0].wiring.connect(th.from_numpy(sources).flatten())
    controller.layers[0].tables.copy_(th.from_numpy(2 * tables - 1))
    controller.head.log_alpha.copy_(th.from_numpy(draft.log_steps + np.log(width)))
    controller.head.beta.copy_(th.from_numpy(draft.bias + np.exp(draft.log_steps) * (width - sizes) / 2))


def exported_luts(student: SAC | PPO, family: Family) -> int:
    """Return the most LUTs that a student's default export takes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are for the export of the student that is kept.
        circuit = load_circuit(student)
        luts = emit_rtl(circuit, build_interface(circuit), RtlOptions(part=family.example)).luts
    assert luts is not None
    return luts.total()
