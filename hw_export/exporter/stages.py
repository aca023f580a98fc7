"""The whole export: model, circuit, ports, back ends, folder."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hw_export.axi import WRAPPER_CYCLES, WRAPPER_SUFFIX, emit_axi, emit_axi_testbench
from hw_export.axi.lite import axi_lite_fields, axi_lite_parts
from hw_export.boards.description import BoardSpec, load_board
from hw_export.boards.project import board_cautions, board_fields, board_flag, emit_board
from hw_export.c import emit_c
from hw_export.circuit import Circuit
from hw_export.circuit.json_file import circuit_text
from hw_export.errors import ExportError, ExportWarning, warn
from hw_export.exporter.earlier import earlier_export
from hw_export.exporter.origin import labelled, stamped, with_task
from hw_export.exporter.outdated import outdated_results
from hw_export.exporter.readme import readme_text
from hw_export.exporter.write import write_folder
from hw_export.folder import manifest
from hw_export.fpga.parts import DEFAULT_CLOCK_MHZ, DEFAULT_PART, OTHER, family_of, vivado_part
from hw_export.ports import InputKind, Interface, output_words
from hw_export.ports.cautions import word_cautions
from hw_export.ports.layout import DEFAULT_BITS, build_interface, flat_observations
from hw_export.ports.vectors import Vectors, make_vectors
from hw_export.rules.guard import add_guards, check_guards, guard_cautions
from hw_export.rules.rules_file import RulesSource
from hw_export.shell import Shell, ShellOptions, build_shell, emit_shell, emit_shell_testbench, shell_fields
from hw_export.shell.safe_action import SafeAction
from hw_export.sources.envs.cautions import task_cautions
from hw_export.sources.envs.rollouts import rollout_states
from hw_export.sources.models.load import Source, load_source
from hw_export.verilog import Rtl, RtlOptions, emit_rtl
from hw_export.verilog.testbench import emit_testbench
from hw_export.vivado import emit_vivado

if TYPE_CHECKING:
    from hw_export.sources.models.saved_model import SavedModel

VECTORS = 10_000
_CROSS_CHECKED = 512


@dataclass(frozen=True, eq=False)
class Export:
    """What was written.

    :param vectors: How many the testbench checks.
    :param reference: Whose answers it expects: "policy", or "circuit" when the source held no policy.
    """

    folder: Path
    circuit: Circuit
    interface: Interface
    rtl: Rtl
    vectors: int
    reference: str
    shell: Shell | None = None
    board: BoardSpec | None = None


def export(
    model: Source,
    folder: str | PathLike[str],
    *,
    input: InputKind = "int",
    obs_bits: int = DEFAULT_BITS,
    action_bits: int = DEFAULT_BITS,
    io: str | PathLike[str] | None = None,
    env: str | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    gym_packages: Sequence[str] = (),
    observations: Any = None,
    vecnormalize: str | PathLike[str] | None = None,
    top: str = "dwc_top",
    part: str = DEFAULT_PART,
    clock_mhz: float = DEFAULT_CLOCK_MHZ,
    pipeline: int | None = None,
    optimize: bool = True,
    primitives: bool = False,
    axi: bool = False,
    axi_lite: bool = False,
    shell: bool = False,
    safe_action: SafeAction | None = None,
    period_ms: float | None = None,
    watchdog_ms: float | None = None,
    guard: RulesSource | None = None,
    board: str | PathLike[str] | None = None,
) -> Export:
    """Write an export folder. The options are those of ``sb3-dwc-export``, and no external tool is run.

    :param model: Anything that ``load_circuit`` takes, or a Circuit.
    :param observations: Recorded states to take sensor ranges and test vectors from, in place of rollouts in ``env``.
    :param pipeline: The latency in cycles. None takes the fewest that should meet the clock.
    :param safe_action: One value for all actions, one for each, or a dict of some by name or index.
    :param guard: A rules file, or its content as dicts and lists, for the circuit to enforce.
    :param board: A board's name or its file. The part and the clock are then the board's.
    """
    target = None if board is None else load_board(board, part, clock_mhz)
    if target:
        part, clock_mhz = target.part, target.clock_mhz
    options = RtlOptions(top, optimize, pipeline, clock_mhz, part, primitives)
    shell_options = ShellOptions(safe_action, period_ms, watchdog_ms)
    if env is not None and observations is not None:
        raise ExportError("Both env and observations are given, and each would set the ranges. Give one.")
    with _collected_warnings() as heard:
        circuit, saved = load_source(model, vecnormalize)
        circuit = add_guards(circuit, guard, io)
        states = rollout_states(circuit, saved, env, env_kwargs, gym_packages)
        states = states if observations is None else flat_observations(circuit, observations)
        earlier = earlier_export(model, io, circuit, input) if states is None else None
        interface = earlier.interface if earlier else build_interface(circuit, input, obs_bits, action_bits, io, states)
    circuit = with_task(circuit, env, env_kwargs)
    interface = labelled(circuit, interface)
    check_guards(circuit, interface)
    rtl = emit_rtl(circuit, interface, options)
    rtl = replace(rtl, files=stamped(circuit, rtl.files))
    wanted = shell or axi_lite or shell_options.given or target
    around = build_shell(circuit, interface, top, rtl.latency, clock_mhz, shell_options) if wanted else None
    if earlier and earlier.vectors:
        vectors, reference = earlier.vectors, earlier.reference
    else:
        vectors, reference = _vectors(circuit, interface, saved, states), "policy" if saved else "circuit"
    result = Export(Path(folder), circuit, interface, rtl, len(vectors), reference, around, target)
    heard = earlier.warnings if earlier else heard
    cautions = [*heard, *task_cautions(circuit), *word_cautions(circuit, interface), *_design_cautions(result)]
    cautions += guard_cautions(circuit, interface)
    cautions += around.cautions if around else ()
    cautions += board_cautions(target, around) if target and around else ()
    files = _files(result, vectors, axi, axi_lite, cautions, heard)
    cautions += outdated_results(result.folder, files)
    write_folder(result.folder, files)
    for caution in cautions:
        warn(caution)
    return result


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Hold back the ExportWarnings of the block, for the README. Those of other packages pass."""
    messages: list[str] = []
    show = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *details: Any) -> None:
        if issubclass(category, ExportWarning):
            messages.append(str(message))
        else:
            show(message, category, *details)

    with warnings.catch_warnings():
        warnings.simplefilter("always", ExportWarning)
        warnings.showwarning = collect  # type: ignore[assignment]
        yield messages


def _vectors(circuit: Circuit, interface: Interface, saved: "SavedModel | None", states: np.ndarray | None) -> Vectors:
    if saved is None:
        return make_vectors(circuit, interface, VECTORS, states)
    vectors = make_vectors(circuit, interface, VECTORS, states, partial(saved.output_words, circuit, interface))
    # A sample is compared at once, so that a wrong circuit is caught even where no simulator is run.
    sample = slice(_CROSS_CHECKED)
    if not np.array_equal(output_words(circuit, interface, vectors.inputs[sample]), vectors.outputs[sample]):
        raise ExportError(f"The circuit disagrees with {saved.run.model}. This is a bug in sb3-dwc: please report it.")
    return vectors


def _design_cautions(result: Export) -> list[str]:
    cautions, rtl, options = [], result.rtl, result.rtl.options
    if vivado_part(options.part) is None and not result.board:
        guess = " Its delays are not known here, so check the timing there." * (family_of(options.part) is OTHER)
        cautions.append(
            f"Vivado does not build for {options.part}, so there is no Vivado project. Add rtl/*.v to a project in "
            f"the tools for that part.{guess}"
        )
    if rtl.estimated_mhz < options.clock_mhz:
        remedy = "Lower --clock-mhz." if options.pipeline is None else "Use --pipeline auto, or lower --clock-mhz."
        remedy = "Building the bitstream will show whether it is too slow." if result.board else remedy
        cautions.append(
            f"By logic depth the slowest stage allows about {rtl.estimated_mhz:.0f} MHz, under the "
            f"{options.clock_mhz:g} MHz asked. {remedy}"
        )
    return cautions


def _files(
    result: Export, vectors: Vectors, axi: bool, axi_lite: bool, cautions: list[str], heard: list[str]
) -> dict[str, bytes]:
    circuit, interface, rtl, options = result.circuit, result.interface, result.rtl, result.rtl.options
    parts = {
        "rtl": dict(rtl.files),
        "sim": emit_testbench(interface, vectors, rtl.top, rtl.latency) | rtl.models,
        "c": emit_c(circuit, interface, vectors, name=rtl.top.removesuffix("_top"), optimize=options.optimize),
    }
    parts["c"] = stamped(circuit, parts["c"])
    if axi:
        parts["rtl"] |= stamped(circuit, emit_axi(interface, rtl.top, rtl.latency, rtl.guarded))
        parts["sim"] |= emit_axi_testbench(interface, vectors, rtl.top)
    flags = ["--axi"] * axi + ["--axi-lite"] * axi_lite
    if shell := result.shell:
        parts["rtl"] |= stamped(circuit, emit_shell(shell))
        parts["sim"] |= emit_shell_testbench(shell, vectors)
        flags += shell.flags
        if result.board:
            parts["board"] = stamped(circuit, emit_board(result.board, shell, rtl, vectors))
            flags.append(board_flag(result.board))
    if vivado_part(options.part):
        parts["vivado"] = emit_vivado(
            rtl.top, parts["rtl"], rtl.latency, options.part, options.clock_mhz, axi, rtl.guarded
        )
    if shell and axi_lite:
        for part, contents in axi_lite_parts(shell, rtl, vectors).items():
            parts[part] = parts.get(part, {}) | stamped(circuit, contents)
    design = {
        "top": rtl.top,
        "latency": rtl.latency,
        "axi": {"top": rtl.top + WRAPPER_SUFFIX, "latency": rtl.latency + WRAPPER_CYCLES} if axi else None,
        "axi_lite": axi_lite_fields(shell) if shell and axi_lite else None,
        "shell": shell_fields(shell) if shell else None,
        "guards": list(dict.fromkeys(own.name for own in circuit.guards)),
        "board": board_fields(result.board, rtl.top) if result.board else None,
        "part": options.part,
        "clock_mhz": options.clock_mhz,
        "optimized": options.optimize,
        "primitives": options.primitives,
        "vectors": result.vectors,
        "reference": result.reference,
        "input_warnings": heard,
    }
    texts = {f"{part}/{name}": text for part, contents in parts.items() for name, text in contents.items()}
    texts["circuit.json"] = circuit_text(circuit)
    texts["README.md"] = readme_text(circuit, interface, options, design, cautions, flags)
    files = {name: text.encode(errors="backslashreplace") for name, text in texts.items()}
    return files | {manifest.NAME: manifest.manifest_text(design, interface, files).encode()}
