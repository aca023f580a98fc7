"""The command line of the scripts that write a page of the manual."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).parents[1]


def write_or_check(page: str, make: Callable[[], str]) -> None:
    parser = argparse.ArgumentParser(description=f"Write {page}.")
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if the page is out of date")
    if not parser.parse_args().check:
        (ROOT / page).write_text(make(), encoding="utf-8")
    elif (ROOT / page).read_text(encoding="utf-8") != make():
        sys.exit(f"{page} is out of date. Run `python scripts/{parser.prog}`.")
