"""The whole export: model, circuit, ports, back ends, folder."""

import inspect
import warnings
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hw_export.axi import axi_contribution
from hw_export.axi.lite import axi_lite_contribution
from hw_export.boards.description import BoardSpec
from hw_export.boards.project import board_contribution
from hw_export.c.emit import c_contribution
from hw_export.circuit import Circuit
from hw_export.circuit.guards import PLANT
from hw_export.circuit.json_text import checksum, circuit_text
from hw_export.errors import ExportError, ExportWarning, warn
from hw_export.exporter.claim import Claim
from hw_export.exporter.options import Options, record
from hw_export.exporter.origin import labelled, stamped, with_task
from hw_export.exporter.readme import held_registers, readme_text
from hw_export.exporter.request import Request
from hw_export.exporter.words import Worded, choose_words
from hw_export.exporter.write import check_writable, write_folder
from hw_export.folder import manifest
from hw_export.folder.contribution import Contribution
from hw_export.folder.exported import Exported
from hw_export.fpga.parts import family_of, vivado_part
from hw_export.ports import Interface, output_words
from hw_export.ports.answers import readings_interface
from hw_export.ports.cautions import check_words
from hw_export.ports.vectors import Vectors, make_vectors
from hw_export.rules.guard import check_guards
from hw_export.shell import Shell, ShellOptions, build_shell, shell_contribution
from hw_export.shell.safe_action import check_safe_action, given_values
from hw_export.sources.envs.cautions import check_task
from hw_export.sources.models.load import Source
from hw_export.verilog import Rtl, RtlOptions, emit_rtl
from hw_export.verilog.contribution import verilog_contribution
from hw_export.verilog.testbench import read_vectors
from hw_export.vivado.project import vivado_contribution

VECTORS = 10_000
_CROSS_CHECKED = 512


@dataclass(frozen=True, eq=False)
class Export:
    """What was written.

    :param vectors: How many the testbench checks.
    :param reference: Whose answers it expects: "policy", or "circuit" when the source held no policy.
    :param kept: In words, what it took over from earlier exports.
    :param plant: In words, what is proved of the plant, if there is one.
    """

    folder: Path
    circuit: Circuit
    interface: Interface
    rtl: Rtl
    vectors: int
    reference: str
    shell: Shell | None = None
    board: BoardSpec | None = None
    kept: str = ""
    plant: str = ""


def export(model: Source, folder: str | PathLike[str], **options: Any) -> Export:
    """Write an export folder. No external tool is run.

    If ``model`` is an export, or ``folder`` holds one, its guards and its options are kept, except for those that are
    given or dropped here.

    :param model: Anything that ``load_circuit`` takes, or a Circuit.
    :param options: The fields of ``Options``, which are the flags of ``sb3-dwc-export``.
    """
    return run_stages(Request.of(model, Path(folder), options), Path(folder))


# So that help() lists the keywords.
_own, _keywords = (list(inspect.signature(own).parameters.values()) for own in (export, Options))
export.__signature__ = inspect.Signature(_own[:2] + _keywords, return_annotation=Export)  # type: ignore[attr-defined]


def run_stages(request: Request, folder: Path) -> Export:
    own, board = request.options, request.board()
    check_writable(folder)
    part, clock_mhz = (board.part, board.clock_mhz) if board else (own.part, own.clock_mhz)
    with request.explained():
        rtl_options = RtlOptions(own.top, own.optimize, own.pipeline, clock_mhz, part, own.primitives)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ExportWarning)
        worded = choose_words(request)
        of_inputs, circuit = _texts(caught), with_task(worded.circuit, own.env, own.env_kwargs)
        interface, first = labelled(circuit, worded.interface), len(of_inputs)
        check_task(circuit, own.wrapped_ports)
        with request.explained():
            check_words(circuit, interface)
            check_guards(circuit, interface)
            rtl = emit_rtl(circuit, interface, rtl_options)
            _check_part(request, circuit, rtl)
            shell, safe_action = _shell(request, circuit, interface, rtl)
            if request.source and (stored := _stored_vectors(request.source, worded)):
                document = request.source.document
                vectors, reference, of_inputs = stored, document["reference"], document.get("input_warnings", [])
            else:
                vectors, reference = _vectors(worded), "policy" if worded.saved else "circuit"
            result = Export(folder, circuit, interface, rtl, len(vectors), reference, shell, board)
            made = _back_ends(result, own, vectors)
    cautions = list(dict.fromkeys([*of_inputs, *_texts(caught)[first:]]))
    settled = {"safe_action": safe_action or None, "shell": bool(shell), "board": board and (board.known or "file")}
    design = {**made.manifest, "guards": list(dict.fromkeys(guard.name for guard in circuit.guards))}
    design |= {"registers": [register.name for register in held_registers(circuit)]} if circuit.registers else {}
    design |= {"reference": reference, "input_warnings": of_inputs}
    design["options"] = record(vars(own) | worded.record | settled)
    texts = {**made.files, "circuit.json": circuit_text(circuit)}
    if claim := worded.proved and Claim(worded.proved._replace(circuit=circuit), interface, rtl, shell is not None):
        texts, design[PLANT] = texts | claim.files(), claim.entry()
    texts["README.md"] = readme_text(circuit, interface, manifest.ABSENT | design, cautions, claim)
    files = {name: text.encode(errors="backslashreplace") for name, text in texts.items()}
    write_folder(folder, files | {manifest.NAME: manifest.manifest_text(design, interface, files).encode()})
    for heard in {str(heard.message): heard for heard in caught}.values():
        warnings.warn(heard.message, stacklevel=3)
    rtl = replace(rtl, files=stamped(circuit, rtl.files))
    return replace(result, rtl=rtl, kept=request.describe_kept(), plant=claim.summary() if claim else "")


def _texts(caught: list[warnings.WarningMessage]) -> list[str]:
    return [str(own.message) for own in caught if own.category is ExportWarning]


def _check_part(request: Request, circuit: Circuit, rtl: Rtl) -> None:
    options, on_board = rtl.options, request.options.board is not None
    if vivado_part(options.part) is None and not on_board:
        guess = " Its delays are not known here, so check the timing there." * (not family_of(options.part).timed)
        warn(
            f"Vivado does not build for {options.part}, so there is no Vivado project. Add rtl/*.v to a project in "
            f"the tools for that part.{guess}"
        )
    if rtl.estimated_mhz >= options.clock_mhz:
        return
    reached = int(rtl.estimated_mhz)
    fact = f"By logic depth the slowest stage allows about {reached} MHz, under the {options.clock_mhz:g} MHz asked."
    chosen = options.pipeline is not None and ("pipeline" not in request.kept or request.has_policy_of(circuit))
    if in_loop := rtl.loop_mhz < options.clock_mhz:
        fact += " A register's feedback loop cannot be pipelined."
    if on_board:
        warn(f"{fact} Building the bitstream will show whether it is too slow, and then writes none.")
    elif chosen or not options.optimize:
        faster = " --pipeline auto on the optimised design is the fastest." * (not in_loop)
        warn(f"{fact} Check the timing in your tools.{faster}")
    else:
        deeper = "--pipeline auto or " * (options.pipeline is not None and not in_loop)
        raise ExportError(
            f"{fact} Give {deeper}--clock-mhz {reached}, or give --pipeline {rtl.latency} to leave the timing to your "
            "own tools."
        )


def _shell(request: Request, circuit: Circuit, interface: Interface, rtl: Rtl) -> tuple[Shell | None, dict[int, float]]:
    """Return the shell, if one is asked for, and those values of its safe action that the user has given."""
    own = request.options
    given = request.kept.get("safe_action", {}) | given_values(circuit, interface, own.safe_action)
    options = ShellOptions(given or None, own.period_ms, own.watchdog_ms, own.safe_overrides)
    if not (own.has_shell or given):
        return None, given
    shell = build_shell(circuit, interface, rtl.top, rtl.latency, rtl.options.clock_mhz, options, rtl.interval)
    check_safe_action(circuit, interface, shell.safe_words, given, own.safe_overrides)
    return shell, dict(sorted(given.items()))


def _vectors(worded: Worded) -> Vectors:
    circuit, interface, saved = worded.circuit, worded.interface, worded.saved
    if saved is None:
        return make_vectors(circuit, interface, VECTORS, worded.states)
    policy = partial(saved.output_words, circuit, readings_interface(circuit, interface))
    vectors = make_vectors(circuit, interface, VECTORS, worded.states, policy)
    # A sample is compared at once, so that a wrong circuit is caught even where no simulator is run.
    sample = slice(_CROSS_CHECKED)
    starts = None if vectors.starts is None else vectors.starts[sample]
    if not np.array_equal(output_words(circuit, interface, vectors.inputs[sample], starts), vectors.outputs[sample]):
        raise ExportError(f"The circuit disagrees with {saved.run.model}. This is a bug in sb3-dwc: please report it.")
    return vectors


def _stored_vectors(source: Exported, worded: Worded) -> Vectors | None:
    """An export's vectors hold rollout states and the policy's own answers, so they stay while its design does."""
    flags = {"sim/guarded.hex": worded.circuit.guards, "sim/starts.hex": worded.circuit.registers}
    names = ["sim/vectors.hex", *filter(flags.get, flags)]
    same = worded.interface == source.interface and checksum(worded.circuit) == checksum(source.circuit)
    texts = dict.fromkeys(names, b"") | source.read(*names)
    if not same or worded.states is not None or source.edited(texts):
        return None
    return read_vectors(worded.interface, texts["sim/vectors.hex"], *map(texts.get, flags))


def _back_ends(result: Export, own: Options, vectors: Vectors) -> Contribution:
    circuit, interface, rtl, shell = result.circuit, result.interface, result.rtl, result.shell
    parts = [c_contribution(circuit, interface, rtl, vectors)]
    parts += [axi_contribution(interface, rtl, vectors)] if own.axi else []
    if shell:
        parts.append(shell_contribution(shell, vectors))
        parts += [board_contribution(result.board, shell, rtl, vectors)] if result.board else []
    core = verilog_contribution(interface, rtl, vectors)
    parts.append(vivado_contribution(rtl, [name for part in (core, *parts) for name in part.files], own.axi))
    parts += [axi_lite_contribution(shell, rtl, vectors)] if shell and own.axi_lite else []
    files = stamped(circuit, {name: text for part in (core, *parts) for name, text in part.files.items()})
    entries = {key: value for part in (core, *parts) for key, value in part.manifest.items()}
    return Contribution(files, entries)
