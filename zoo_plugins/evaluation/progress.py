"""A progress bar that is safe to fork under."""

from typing import Any

from tqdm import tqdm


class ProgressBar(tqdm):
    """Shows on a terminal only, so that logs and pipes stay clean."""

    monitor_interval = 0  # tqdm's watchdog thread could hold a lock at the moment of a fork.

    def __init__(self, show: bool = True, **options: Any) -> None:
        super().__init__(disable=None if show else True, dynamic_ncols=True, **options)
