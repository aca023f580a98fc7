import warnings


class ExportError(ValueError):
    """A problem the user can fix. The message is one line that names the cause and the remedy."""


class ExportWarning(UserWarning):
    """The export goes on, but the result may not be what the user meant."""


def warn(message: str) -> None:
    warnings.warn(message, ExportWarning, stacklevel=3)
