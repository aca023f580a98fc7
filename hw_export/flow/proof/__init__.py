"""The proof that the optimised Verilog equals the plain circuit for every input, or every sequence of them.

The design's side is the emitted text, as Yosys reads it. The circuit's side is its lowering, before any pass.
"""

from dataclasses import dataclass
from importlib import metadata

from hw_export.circuit import Circuit
from hw_export.errors import ExportError
from hw_export.flow.proof.classes import CODES, Classes
from hw_export.flow.proof.design import Design
from hw_export.flow.proof.logic import Logic, NotProvedError, Word
from hw_export.flow.proof.memory import Induction, memory_variables, prove_valid
from hw_export.flow.proof.network import key_of, match_network, variables
from hw_export.flow.proof.sums import Sums
from hw_export.flow.proof.trees import Trees
from hw_export.flow.proof.words import prove_words
from hw_export.flow.tools import find_tool
from hw_export.ports import Interface, bus_bits, lower
from hw_export.ports.edges import edge_words
from hw_export.verilog import Rtl


@dataclass(frozen=True)
class Proof:
    """The verdict.

    :param questions: How many times the solver was asked.
    :param failure: The first claim that does not hold, or None.
    :param stateful: Whether it is about sequences of inputs.
    """

    tools: str
    questions: int
    failure: str | None = None
    stateful: bool = False

    @property
    def passed(self) -> bool:
        return self.failure is None

    def summary(self) -> str:
        if self.failure:
            return f"NOT PROVED: {self.failure} ({self.tools})."
        how = f"{self.questions:,} SAT calls; {self.tools}"
        scope = "sequence of inputs" if self.stateful else "input"
        return f"Proved: the Verilog equals the plain circuit for every {scope} ({how})."


def find_prover() -> str:
    """Return the solver's name, or raise ``ExportError`` at once if ``prove`` lacks a tool."""
    find_tool("yosys")
    return f"CaDiCaL 1.9.5 in PySAT {metadata.version('python-sat')}"


def prove(circuit: Circuit, interface: Interface, rtl: Rtl) -> Proof:
    """Prove that ``action`` is the unoptimised ``circuit``'s answer to the ``obs`` of ``rtl.latency`` cycles ago.

    With guards, that answer is clamped to words inside their ranges, and ``guarded`` is proved to tell when. With
    registers, it holds for every sequence after a reset whose steps are at least ``rtl.interval`` cycles apart.
    """
    if not rtl.options.optimize:
        raise ExportError("The proof compares the optimised Verilog with the plain circuit: drop --no-optimize.")
    tools, logic, plain = find_prover(), Logic(), lower(circuit, interface)
    memory, failure = plain.memory, None
    # The samples lie on both sides of the thresholds.
    words = [variables(logic, own.port, edges) for own, edges in zip(plain.inputs, edge_words(plain), strict=True)]
    try:
        sensors, cells, fed = words[: len(interface.inputs)], dict[str, Word](), dict[str, str]()
        if memory:
            sensors, cells, fed = memory_variables(logic, plain, words, rtl.state)
            words = [cells[memory.feeds[i]] if i in memory.feeds else word for i, word in enumerate(words)]
        given = {"obs": [logic.variable() for _ in range(bus_bits(interface.inputs))]}
        for port, word in zip(interface.inputs, sensors, strict=True):
            given["obs"][port.lsb : port.lsb + port.bits] = word
        if memory:
            given |= {
                name: [logic.variable() for _ in range(low)] + cells[name][low:] for name, low in rtl.state.items()
            }
            given["first"] = [logic.variable()]
        design = Design(logic, rtl, given, fed)
        tools, ago = f"{design.tool}, {tools}", prove_valid(design, rtl.latency)
        if memory:
            Induction(design, rtl, memory, cells, fed).prove(ago[rtl.step_delay])
        classes = Classes(design, CODES if circuit.sums else 0)
        keys = [key_of(logic, source, word) for source, word in zip(plain.inputs, words, strict=True)]
        sums = Sums(classes, plain.codes, keys, list(map(design.of, rtl.sums)))
        last_layer, inside = match_network(sums, plain, keys)
        trees = Trees(classes, "popcount", len(circuit.layers))
        counts = [
            trees.prove(index, design.of(bits), [last_layer[bit] for bit in group.bits])
            for index, (group, bits) in enumerate(zip(circuit.groups, rtl.counts, strict=True))
        ]
        kept = {wire: rtl.state[cell] for wire, cell in fed.items()}
        prove_words(sums, plain, rtl, words, counts, inside, kept, bool(circuit.guards))
    except NotProvedError as error:
        failure = str(error)
    return Proof(tools, logic.questions, failure, bool(memory))
