import difflib
import warnings
from collections.abc import Iterable


class ExportError(ValueError):
    """A problem the user can fix. The message is one line that names the cause and the remedy."""


class ExportWarning(UserWarning):
    """The export goes on, but the result may not be what the user meant."""


def warn(message: str) -> None:
    warnings.warn(message, ExportWarning, stacklevel=3)


def did_you_mean(word: object, known: Iterable[str], otherwise: str) -> str:
    """Return the remedy for an unknown word: the known one that is nearest, whatever its case, or ``otherwise``."""
    spellings = {name.casefold(): name for name in known}
    # difflib's time grows with the square of a word's length.
    close = difflib.get_close_matches(str(word)[:80].casefold(), list(spellings)[:2000], n=1)
    return f"Did you mean {spellings[close[0]]}?" if close else otherwise
