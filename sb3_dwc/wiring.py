"""Wiring: which input bit each pin reads. This plain torch version is the definition."""

from typing import Any

import torch as th
from torch import nn

DENSE_TEMPERATURE = 0.001
_NEWCOMER_GAP = 1e-4
_SAFE_LEAD = 5  # in bonuses


class _Read(th.autograd.Function):
    """Each pin reads one bit; a learnt wiring supplies the gradients."""

    @staticmethod
    def forward(ctx: Any, bits: th.Tensor, scores: th.Tensor, wiring: "DenseWiring | CandidateWiring") -> th.Tensor:
        ctx.save_for_backward(bits, scores)
        ctx.wiring = wiring
        return bits[:, wiring.sources()]

    @staticmethod
    def backward(ctx: Any, *grad_pins: th.Tensor) -> tuple[th.Tensor | None, th.Tensor, None]:
        bits, _ = ctx.saved_tensors
        grad_bits = ctx.wiring.grad_bits(grad_pins[0]) if ctx.needs_input_grad[0] else None
        return grad_bits, ctx.wiring.grad_scores(2 * bits - 1, grad_pins[0]), None


class Wiring(nn.Module):
    """Maps bits ``[batch, inputs]`` to pins ``[batch, pins]``."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.inputs = inputs
        self.register_load_state_dict_post_hook(_check_indices)

    def sources(self) -> th.Tensor:
        """The input bit of each pin, as int32."""
        raise NotImplementedError

    def connect(self, sources: th.Tensor, margin: float = _NEWCOMER_GAP) -> None:
        """Make the pins read ``sources``, ahead of any rival's score by ``margin``."""
        raise NotImplementedError


def _check_indices(wiring: Wiring, _: Any) -> None:
    # The kernels index without bounds checks.
    if any(indices.min() < 0 or indices.max() >= wiring.inputs for indices in wiring.buffers()):
        raise ValueError("The saved wiring names input bits that this policy lacks: it is damaged or for another task.")


class RandomWiring(Wiring):
    """Drawn once, and never learnt."""

    fixed: th.Tensor

    def __init__(self, inputs: int, pins: int) -> None:
        super().__init__(inputs)
        # Whole permutations, so that no input goes unread while another is read twice.
        self.register_buffer("fixed", th.cat([th.randperm(inputs) for _ in range(-(-pins // inputs))])[:pins].int())

    def sources(self) -> th.Tensor:
        return self.fixed

    def connect(self, sources: th.Tensor, margin: float = _NEWCOMER_GAP) -> None:
        self.fixed.copy_(sources)

    def forward(self, bits: th.Tensor) -> th.Tensor:
        return bits[:, self.fixed]


class DenseWiring(Wiring):
    """The paper's: every pin scores every input bit, and reads the best."""

    def __init__(self, inputs: int, pins: int) -> None:
        super().__init__(inputs)
        self.scores = nn.Parameter(th.rand(pins, inputs))

    def sources(self) -> th.Tensor:
        return self.scores.detach().argmax(dim=1).int()

    @th.no_grad()
    def connect(self, sources: th.Tensor, margin: float = _NEWCOMER_GAP) -> None:
        self.scores.scatter_(1, sources.long()[:, None], self.scores.amax(dim=1, keepdim=True) + margin)

    def shares(self) -> th.Tensor:
        """How each pin's gradient is split between the input bits."""
        # A card divides by a plain number through its reciprocal, and so sharp a softmax shows that last bit.
        shares = th.softmax(self.scores.detach() / self.scores.new_full((), DENSE_TEMPERATURE), dim=1)
        return th.threshold_(shares, 1e-20, 0.0)  # denormals would slow the product that follows

    def forward(self, bits: th.Tensor) -> th.Tensor:
        return _Read.apply(bits, self.scores, self)

    def grad_scores(self, signs: th.Tensor, grad_pins: th.Tensor) -> th.Tensor:
        return grad_pins.T @ signs

    def grad_bits(self, grad_pins: th.Tensor) -> th.Tensor:
        return grad_pins @ self.shares()


class CandidateWiring(Wiring):
    """Every pin scores a few input bits with the paper's gradient, and reads the best. ``redraw`` renews the rest."""

    candidates: th.Tensor

    def __init__(self, inputs: int, pins: int, candidates: int) -> None:
        super().__init__(inputs)
        self.scores = nn.Parameter(th.rand(candidates, pins))
        self.register_buffer("candidates", th.randint(inputs, (candidates, pins), dtype=th.int32))

    def sources(self) -> th.Tensor:
        return self.candidates.gather(0, self.scores.detach().max(dim=0, keepdim=True).indices)[0]

    def connect(self, sources: th.Tensor, margin: float = _NEWCOMER_GAP) -> None:
        best, slots = self.scores.detach().max(dim=0, keepdim=True)
        self.candidates.scatter_(0, slots, sources[None])
        self.scores.detach().scatter_(0, slots, best + margin)

    def forward(self, bits: th.Tensor) -> th.Tensor:
        return _Read.apply(bits, self.scores, self)

    def grad_scores(self, signs: th.Tensor, grad_pins: th.Tensor) -> th.Tensor:
        return th.stack([(signs[:, slot] * grad_pins).sum(dim=0) for slot in self.candidates])

    def grad_bits(self, grad_pins: th.Tensor) -> th.Tensor:
        return grad_pins.new_zeros(len(grad_pins), self.inputs).index_add_(1, self.sources(), grad_pins)

    @th.no_grad()
    def favour_sources(self, bonus: float) -> None:
        """Raise each pin's best score by ``bonus``, unless its lead is safe already: a pin must stay free to move."""
        scores, slots = self.scores.topk(2, dim=0)
        self.scores.scatter_add_(0, slots[:1], bonus * (scores[:1] - scores[1:] < _SAFE_LEAD * bonus))

    @th.no_grad()
    def redraw(self) -> th.Tensor:
        """Replace the worse half of each pin's candidates, and return their slots. No pin changes its source."""
        ranked, order = self.scores.sort(dim=0, descending=True, stable=True)
        kept = (len(order) + 1) // 2
        slots, lowest = order[kept:], ranked[kept - 1]
        self.candidates.scatter_(0, slots, th.randint_like(slots, self.inputs, dtype=th.int32))
        self.scores.scatter_(0, slots, (lowest - _NEWCOMER_GAP * lowest.abs().clamp(min=1)).expand_as(slots))
        return slots


def make_wiring(kind: str, inputs: int, pins: int, candidates: int) -> Wiring:
    if kind == "candidates":
        return CandidateWiring(inputs, pins, candidates)
    return DenseWiring(inputs, pins) if kind == "dense" else RandomWiring(inputs, pins)
