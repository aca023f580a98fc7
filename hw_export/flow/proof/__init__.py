"""The proof that the optimised Verilog equals the plain circuit for every input.

The design's side is the emitted text, as Yosys reads it. The circuit's side is its lowering, before any pass.
"""

from dataclasses import dataclass
from importlib import metadata

from hw_export.circuit import Circuit
from hw_export.errors import ExportError
from hw_export.flow.proof.classes import CODES, Classes
from hw_export.flow.proof.design import Design
from hw_export.flow.proof.logic import Logic, NotProvedError, Word
from hw_export.flow.proof.network import match_network, observation
from hw_export.flow.proof.trees import Trees
from hw_export.flow.proof.words import prove_words
from hw_export.flow.tools import find_tool
from hw_export.ports import Interface, lower
from hw_export.verilog import Rtl
from hw_export.verilog.step import Bit


@dataclass(frozen=True)
class Proof:
    """The verdict.

    :param questions: How many times the solver was asked.
    :param failure: The first claim that does not hold, or None.
    """

    tools: str
    questions: int
    failure: str | None = None

    @property
    def passed(self) -> bool:
        return self.failure is None

    def summary(self) -> str:
        if self.failure:
            return f"NOT PROVED: {self.failure} ({self.tools})."
        how = f"{self.questions:,} SAT calls; {self.tools}"
        return f"Proved: the Verilog equals the plain circuit for every input ({how})."


def find_prover() -> str:
    """Return the solver's name, or raise ``ExportError`` at once if ``prove`` lacks a tool."""
    find_tool("yosys")
    return f"CaDiCaL 1.9.5 in PySAT {metadata.version('python-sat')}"


def prove(circuit: Circuit, interface: Interface, rtl: Rtl) -> Proof:
    """Prove that ``action`` is the unoptimised ``circuit``'s answer to the ``obs`` of ``rtl.latency`` cycles ago.

    With guards, that answer is clamped to words inside their ranges, and ``guarded`` is proved to tell when.
    """
    if not rtl.options.optimize:
        raise ExportError("The proof compares the optimised Verilog with the plain circuit: drop --no-optimize.")
    tools, logic, plain = find_prover(), Logic(), lower(circuit, interface)
    try:
        obs = observation(logic, plain)
        design = Design(logic, rtl, obs)
        tools, classes = f"{design.tool}, {tools}", Classes(design, CODES if circuit.sums else 0)

        def word(bits: list[Bit]) -> Word:
            return [design.word(bit.bus)[bit.position] if bit.bus else bit.position for bit in bits]

        last_layer, inside = match_network(classes, plain, obs, list(map(word, rtl.sums)))
        trees = Trees(classes, "popcount", len(circuit.layers))
        counts = [
            trees.prove(index, word(bits), [last_layer[bit] for bit in group.bits])
            for index, (group, bits) in enumerate(zip(circuit.groups, rtl.counts, strict=True))
        ]
        prove_words(design, plain.outputs, counts, inside, bool(circuit.guards))
    except NotProvedError as error:
        return Proof(tools, logic.questions, str(error))
    return Proof(tools, logic.questions)
