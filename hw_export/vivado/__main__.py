"""Print the figures of a routed design: ``python -m hw_export.vivado FOLDER``."""

import argparse
import json
import sys

from hw_export.console.failures import run_command
from hw_export.errors import ExportError
from hw_export.vivado.reports import read_reports


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m hw_export.vivado",
        description="Summarise the reports that vivado/build.tcl wrote. Exits with 1 unless timing is met.",
    )
    parser.add_argument("folder", help="an export folder")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    args = parser.parse_args(argv)
    return run_command(parser.prog, lambda: _print_reports(args.folder, args.json), ExportError)


def _print_reports(folder: str, as_json: bool) -> int:
    result = read_reports(folder)
    print(json.dumps(result.as_dict(), indent=2) if as_json else result.summary())
    return 0 if result.timing_met else 1


if __name__ == "__main__":
    sys.exit(main())
