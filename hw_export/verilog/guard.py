"""The guards: whether the observation is in each one's region, and the last step, which clamps the action words."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from hw_export.circuit.guards import nearest_first
from hw_export.fpga.parts import Family
from hw_export.ports.lowering import Lowered, Region
from hw_export.ports.outputs import Choice, Stop
from hw_export.verilog import syntax
from hw_export.verilog.levels import Levels, truth_table
from hw_export.verilog.step import ONE, ZERO, Bit, Step, Word

Signal = tuple[Bit, bool]  # a bit, and the value at which it counts as set
_HEADER = """\
The guards. An action that breaks a rule inside its region becomes the nearest word that keeps it.
A stop_* is an end of an allowed range that the action has passed, and the first that is set decides."""


def region_signals(
    regions: Sequence[Region], bits: Sequence[Bit], inverted: np.ndarray, family: Family
) -> tuple[Step, list[Signal]]:
    """Return whether the thermometer is in each region. One comparison alone needs no LUT."""
    step, signals = Step("regions", "guard", "Whether the observation is in each guard's region."), []
    for index, (guard, region) in enumerate(regions):
        tests = [(bits[bit], wanted != bool(inverted[bit])) for bit, wanted in region.items()]
        if len(tests) > 1:
            step.luts = max(step.luts, levels_for(len(tests)))
            expression = syntax.join((_spell(step, test) for test in tests), " &&")
            tests = [
                (step.wire(f"inside_{index}", expression, syntax.quote(guard.name), family.gate(len(tests))), True)
            ]
        signals.append(tests[0] if tests else (ONE, True))
    return step, signals


def clamp(
    design: Lowered,
    inside: Sequence[Signal],
    words: Sequence[Word],
    passed: Mapping[int, Sequence[tuple[Stop, Bit]]],
    family: Family,
    wished: Mapping[int, Word],
    limited: Mapping[int, Bit],
) -> tuple[list[Step], list[Word], Bit]:
    """Return the steps, each action's word after them, and whether any on the bus has changed.

    :param passed: For each continuous action, its stops and whether its word is beyond each.
    :param wished: This and ``limited`` are as ``Rates`` has them.
    """
    step, words, changes = Step("guard", "guard", _HEADER), list(words), list[str]()
    compared: list[int] = []
    names = [syntax.quote(region.guard.name) for region in design.thermometer.regions]
    for index, output in enumerate(design.outputs):
        if not output.clamps and not output.pace:
            continue
        port, lines, own_changes = output.port, list[str](), changes if index < len(design.ports.outputs) else []
        if isinstance(output, Choice):
            forbidding = output.bans()
            lines = [
                f"wire banned_{index}_{i} = {anywhere(step, inside, own)};" for i, own in enumerate(forbidding) if own
            ]
            cases = _stand_ins(step, index, words[index], forbidding, output)
            own_changes += [f"action_{index} != {step.read(words[index])}"] if cases else []
            bans = [len(own) for own in forbidding if own]
            each = 1 if len(bans) + port.bits <= family.lut_inputs else family.gate(len(bans) * (len(bans) + port.bits))
            step.size += sum(map(family.gate, bans)) + port.bits * each + family.gate(2 * port.bits + 1)
        else:
            cases = []
            for number, (stop, beyond) in enumerate(pair for pair in passed[index] if pair[1] != ZERO):
                name, value = f"stop_{index}_{number}", f"{stop.word * port.scale + port.offset:.9g}"
                rules = ", ".join(dict.fromkeys(names[guard] for guard in stop.guards[:3]))
                where = anywhere(step, inside, stop.guards)
                lines.append(f"wire {name} = {step.read([beyond])} && ({where});  // {value}: {rules}")
                cases.append(f"{name} ? {syntax.decimal(stop.word, port.bits)}")
                own_changes += [name] * (index not in wished)
                step.size += family.gate(len(stop.guards) + 1)
            step.size += port.bits * family.gate(len(cases) + 1) + len(cases)
            if index in wished and cases:  # a range may bring back the very word that a rate has left
                compared.append(index)
            elif index in wished:
                own_changes.append(step.read([limited[index]]))
        if cases:
            choice = syntax.join([*cases, step.read(words[index])], " :")
            step.body += [f"// Action {index}, {syntax.quote(port.name)}", *lines]
            step.body += [f"wire [{port.bits - 1}:0] action_{index} = {choice};", ""]
            # The bits of a continuous action do not depend on each other.
            rest = len(words[index]) if isinstance(output, Choice) else 1 + len(cases)
            pins = len({inside[guard][0] for guard, _ in output.clamps}) + rest
            step.luts = max(step.luts, levels_for(pins))
            step.size += (port.bits + 1) * (family.merged(pins) - 1)
            words[index] = step.drive(f"action_{index}", port.bits)
    changed = ZERO
    if changes:
        step.luts = max(step.luts, levels_for(len({bit for bit, _ in inside}) + len(changes)))
        changed = step.wire("changed", syntax.join(changes, " ||"), size=family.gate(len(changes)))
    flag = Levels("flag", "guard", "Level {} of whether the guards have changed any action.", family.lut_inputs)
    if bits := [bit for i in compared for pair in zip(words[i], wished[i], strict=True) for bit in pair]:
        size = family.lut_inputs
        unequal = truth_table(size, lambda address: (address ^ address >> 1) & 0b010101 > 0)
        parts = [flag.lut([*bits[i:], *[ZERO] * size][:size], unequal, "Some bits") for i in range(0, len(bits), size)]
        changed = flag.reduce("|", [*parts, changed], "Any bit")
    return [own for own in (step, *flag.steps) if own.widths], words, changed


def _stand_ins(step: Step, index: int, word: Word, forbidding: list[list[int]], output: Choice) -> list[str]:
    """For each choice that a guard can forbid, when it does and which choice then takes its place."""
    literals = [syntax.decimal(own, output.port.bits) for own in output.words.tolist()]
    cases = []
    for choice in (choice for choice, own in enumerate(forbidding) if own):
        # Of the choices that the same guards forbid, only the nearest can be taken.
        seen, options, last = {tuple(forbidding[choice])}, [], choice
        for other in nearest_first(choice, len(forbidding)):
            if not forbidding[other]:
                last = other
                break
            if tuple(forbidding[other]) not in seen:
                seen.add(tuple(forbidding[other]))
                options.append(f"!banned_{index}_{other} ? {literals[other]}")
        stand_in = syntax.join([*options, literals[last]], " :")
        cases.append(f"{step.read(word)} == {literals[choice]} && banned_{index}_{choice} ? ({stand_in})")
    return cases


def anywhere(step: Step, inside: Sequence[Signal], guards: Sequence[int]) -> str:
    """Spell whether the observation is in the region of any of those guards."""
    return syntax.join((_spell(step, inside[guard]) for guard in guards), " ||") or "1'b0"


def _spell(step: Step, signal: Signal) -> str:
    return "!" * (not signal[1]) + step.read([signal[0]])


def levels_for(inputs: int) -> int:
    """Past one LUT, synthesis seldom fills more than four pins of each."""
    return 1 if inputs <= 6 else math.ceil(math.log(inputs, 4))
