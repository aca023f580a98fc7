"""Print the figures of a routed design: ``python -m hw_export.vivado FOLDER``."""

import argparse
import json
import sys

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
    try:
        result = read_reports(args.folder)
    except (ExportError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    print(json.dumps(result.as_dict(), indent=2) if args.json else result.summary())
    return 0 if result.timing_met else 1


if __name__ == "__main__":
    sys.exit(main())
