"""The open tools: synthesis with Yosys, place and route with nextpnr, and the proof of equivalence."""

from hw_export.flow.proof import Proof, find_prover, prove
from hw_export.flow.synthesis import Synthesis, find_tools, synthesize

__all__ = ["Proof", "Synthesis", "find_prover", "find_tools", "prove", "synthesize"]
