"""The SAT solver CaDiCaL, through PySAT."""

import signal
from collections.abc import Sequence

import pysolvers
from pysat.solvers import Cadical195 as Cadical


def solve(solver: Cadical, assumptions: Sequence[int] = (), conflicts: int | None = None) -> bool | None:
    """Return whether the clauses can all hold, or None if that takes more than ``conflicts``."""
    try:
        if conflicts is None:
            return bool(solver.solve(assumptions))
        solver.conf_budget(conflicts)
        return solver.solve_limited(assumptions)  # type: ignore[no-any-return]
    except pysolvers.error:
        # PySAT jumps out of a handler of its own on Ctrl-C, which leaves that handler in place and the signal blocked.
        signal.signal(signal.SIGINT, signal.getsignal(signal.SIGINT) or signal.SIG_DFL)
        if hasattr(signal, "pthread_sigmask"):  # Windows blocks no signals
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        raise KeyboardInterrupt from None
