"""Spending adders on the weights that matter: pruning, then rounding to sums of powers of two.

A change ``d`` to a weight is taken to add to the loss ``d**2`` times the mean square of its gradient, as Adam has it.
"""

import torch as th

from benchmarks.peer.network import Network

MAX_TERMS = 3


def _prices(network: Network) -> th.Tensor:
    """About the LUTs of one adder for each weight."""
    return network.input_bits().detach() + 1


def cost(network: Network) -> float:
    return (_prices(network) * network.mask).sum().item()


def prune(network: Network, sensitivity: th.Tensor, budget: float) -> float:
    """Keep the weights that are worth most for their price. Return the least worth of a LUT that is kept."""
    prices = _prices(network)
    worth = network.weights.detach() ** 2 * sensitivity / prices * network.mask
    order = worth.argsort(descending=True)
    network.mask[order[(prices * network.mask)[order].cumsum(0) > budget]] = 0
    return worth[network.mask > 0].quantile(0.05).item()


class Rounding:
    """Fixes the weights one after another, so that those that still float can make up for the others.

    Each becomes a power of two. It gets a further term only if that is worth as much, per LUT, as ``least_worth``.
    """

    def __init__(self, network: Network, sensitivity: th.Tensor, least_worth: float) -> None:
        self._weights, self._values, self._fixed = network.weights.detach(), th.zeros_like(network.mask), 0
        worth = (self._weights**2 * sensitivity + 1e-30) * network.mask
        self._order = worth.argsort(descending=True)[: network.mask.count_nonzero()]
        self._tolerance = (least_worth * _prices(network) / (sensitivity + 1e-30)).sqrt()

    def fix(self, share: float) -> None:
        """Round weights until this share of them is fixed, and undo any update to those."""
        count = round(len(self._order) * max(0, min(share, 1)))
        if count > self._fixed:
            new, self._fixed = self._order[self._fixed : count], count
            for term in range(MAX_TERMS):
                rest = self._weights[new] - self._values[new]
                power = rest.sign() * 2 ** th.log2(rest.abs() * 4 / 3).floor()
                self._values[new] += power * (rest.abs() > self._tolerance[new] * (1 if term else 0.25))
        fixed = self._order[: self._fixed]
        self._weights[fixed] = self._values[fixed]
