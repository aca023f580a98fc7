"""The plot's sentences about where the peer wins follow from the tables."""

import math

from benchmarks.size_plot import peer_leads, verdict


def rows(*points):
    return [{"luts": str(luts), "return": str(score)} for luts, score in points]


def test_the_peer_leads_wherever_its_best_that_fits_is_better():
    ours, peer = rows((200, 30), (1000, 50), (1500, 45)), rows((100, 5), (400, 35), (600, 40), (1200, 50), (3000, 70))
    assert peer_leads(ours, peer) == [(100, 200, math.inf), (400, 1000, 10), (3000, math.inf, 20)]
    assert verdict(ours, peer).splitlines()[1] == "The peer wins from 400 to 999 LUTs: by up to 10."


def test_losing_and_not_running_are_told_apart():
    assert verdict(rows((200, 30)), rows((200, 30), (900, 10))) == "The peer wins at no size."
    assert "not run" in verdict(rows((200, 30)), [])
