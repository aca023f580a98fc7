"""Reading YAML as people type it, keeping the line of every key for error messages."""

import re
from pathlib import Path
from typing import Any

import yaml

from hw_export.files.text import read_text

_TAG = "tag:yaml.org,2002:"


class Section(dict[Any, Any]):
    """A mapping that knows the line of each of its keys."""

    lines: dict[Any, int]


class _Loader(yaml.SafeLoader):
    def section(self, node: yaml.MappingNode) -> Section:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:  # PyYAML would keep the last in silence.
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        section = Section(self.construct_mapping(node, deep=True))
        section.lines = {self.construct_object(key): key.start_mark.line + 1 for key, _ in node.value}
        return section

    def integer(self, node: yaml.ScalarNode) -> Any:
        """YAML 1.1 reads 12:00:00 as 43200 and 010 as 8."""
        if ":" in node.value:
            return node.value
        return int(node.value) if node.value.isdigit() else self.construct_yaml_int(node)


_Loader.add_constructor(_TAG + "map", _Loader.section)
_Loader.add_constructor(_TAG + "int", _Loader.integer)
_Loader.add_constructor(_TAG + "timestamp", lambda loader, node: node.value)
# YAML 1.1 reads 1e6 and 3e-4 as text.
_Loader.add_implicit_resolver(_TAG + "float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789"))


def read_yaml(path: Path) -> Any:
    text = read_text(path, 1 << 20).replace("\xa0", " ")
    # YAML forbids tabs even at the end of a line, where they mean nothing.
    text = re.sub(r"(?<=\S)[ \t]*\t[ \t]*|^[ \t]+$", " ", text, flags=re.MULTILINE)
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cause = "it is indented with a tab; use spaces" if "'\\t'" in str(error.problem) else error.problem
        raise ValueError(f"{path}{line}: {cause}.") from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise ValueError(f"{path} is not YAML: {error}") from None


def plain(value: Any) -> Any:
    """Return a deep copy made of ordinary dicts and lists."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value
