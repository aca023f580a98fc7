"""Reading YAML within limits, and with the line of every value for error messages."""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ruamel.yaml import YAML, MappingNode, ScalarNode, YAMLError
from ruamel.yaml.reader import ReaderError
from ruamel.yaml.resolver import VersionedResolver

from hw_export.errors import ExportError
from hw_export.files.text import clean, read_text

MAX_BYTES = 1 << 20
MAX_DEPTH = 32
# An alias counts as all that it stands for: ten short lines can stand for a billion values.
MAX_VALUES = 125_000
MAX_CHARACTERS = 8 << 20

_Key = TypeVar("_Key", bound=Hashable)
_KINDS = ("map", "seq", "str", "int", "float", "bool", "null", "timestamp", "value", "merge")
_SCALARS = YAML(typ="safe", pure=True).constructor
_YES_OR_NO = {spelling(word) for word in ("yes", "no", "on", "off") for spelling in (str.lower, str.title, str.upper)}


@dataclass(frozen=True, eq=False)
class Node:
    """A value as it was typed. As data, a sensor named `no` would be a boolean, and the pin 1E3 a number.

    :param value: A single value's text, a list's items, or a mapping's keys and values in turn.
    :param kind: Its YAML tag, such as map, seq, int or null.
    """

    place: str
    kind: str
    value: str | list["Node"]
    anchor: str | None = None
    is_mapping: bool = False

    @property
    def is_list(self) -> bool:
        return isinstance(self.value, list) and not self.is_mapping

    @property
    def inner(self) -> list["Node"]:
        return [] if isinstance(self.value, str) else self.value

    @property
    def items(self) -> list["Node"]:
        """A list's items. A blank has none, and anything else counts as a list of one."""
        return self.inner if self.is_list else [self] * (self.kind != "null")

    @property
    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.error("a single value belongs here. Check the indentation, and quote text with brackets.")
        return clean(self.value)

    def entries(self, meaning: Callable[["Node"], _Key]) -> dict[_Key, "Node"]:
        """Return a mapping's values, with what ``<<`` brings in, by what their keys mean."""
        if not self.is_mapping:
            raise self.error("lines of `field: value` belong here. Check the colons and the indentation.")
        inherited: dict[_Key, Node] = {}
        own: dict[_Key, Node] = {}
        for key, value in zip(self.inner[::2], self.inner[1::2], strict=True):
            if key.kind == "merge":
                for source in reversed(value.items or [value]):
                    inherited |= source.entries(meaning)
            elif own.setdefault(meaning(key), value) is not value:
                raise key.error(f"{key.text[:80]} is given twice. Keep one.")
        return inherited | own

    @property
    def data(self) -> Any:
        """The value as ordinary dicts and lists, none of which share anything."""
        try:
            if self.kind in ("int", "float", "bool", "null", "binary"):
                return _SCALARS.construct_document(ScalarNode(f"tag:yaml.org,2002:{self.kind}", self.text))
            if isinstance(self.value, str):
                return self.value or self.kind.partition(":")[2]  # The tag of a Python name holds that name.
            data: Any = self.entries(lambda key: key.data) if self.is_mapping else dict(enumerate(self.value))
            data = {key: node.data for key, node in data.items()}
            if self.is_mapping:
                return set(data) if self.kind == "set" else data
            if self.kind.endswith("collections.OrderedDict"):
                return dict(data.get(0, ()))
            return tuple(data.values()) if self.kind == "python/tuple" else list(data.values())
        except ExportError:
            raise
        except (YAMLError, LookupError, TypeError, ValueError):
            raise self.error(f"this cannot be read as a YAML {self.kind}. Write a plain value.") from None

    def error(self, message: str) -> ExportError:
        return ExportError(f"{self.place}: {message}")


def read_yaml(path: Path, dumped: bool = False) -> Node:
    """Read a file, or raise an ExportError that names the line. Nothing is imported or evaluated.

    It is YAML 1.2, in which 1e6 is a number, 010 is ten and 12:00:00 is text, but with the yes and no of 1.1.

    :param dumped: The file comes from ``yaml.dump``, as the Zoo's config.yml does. Its Python tags are read as data,
        so that a class stands there as its dotted name.
    """
    return parse_yaml(path, read_text(path, MAX_BYTES), dumped)


def parse_yaml(path: Path, text: str, dumped: bool = False) -> Node:
    """Return the one document of ``text``. It is within the limits, so a walk over it may recurse."""
    parsed, expanded = _Budget(path), _Budget(path)

    class Counting(VersionedResolver):
        """The parser calls this before each value, so a file past a limit is not parsed to its end."""

        def descend_resolver(self, parent: Any, index: Any) -> None:
            parsed.spend(parent, yaml.composer.depth)

    def convert(node: Any, place: str, depth: int) -> Node:
        expanded.spend(node, depth)
        kind = node.tag.removeprefix("tag:yaml.org,2002:")
        if kind not in _KINDS and not (dumped and kind.startswith(("python/", "set", "binary"))):
            raise ExportError(f"{place}: this cannot be read as a YAML {kind[:80]}. Write a plain value.")
        if isinstance(node, ScalarNode):
            # JSON writes a character past U+FFFF as two escapes, which YAML does not join.
            value = node.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
            if kind == "str" and not node.style and value in _YES_OR_NO:
                kind = "bool"
            elif dumped and kind in ("int", "float") and not re.fullmatch(r"0|-?[1-9]\d*|.*\..*", value):
                kind = "str"  # yaml.dump puts no quotes round the text 1e3 or 09, and spells those numbers otherwise.
            return Node(place, kind, value, node.anchor)
        # A value stands where its key does, also if it is an alias.
        is_mapping = isinstance(node, MappingNode)
        groups = node.value if is_mapping else [[item] for item in node.value]
        inner = [convert(one, _place(path, group[0]), depth + 1) for group in groups for one in group]
        return Node(place, kind, inner, node.anchor, is_mapping)

    # YAML forbids tabs and no-break spaces in most places, yet editors and web pages put them there.
    spaced = text.replace("\xa0", " ").expandtabs(4)
    yaml = YAML(typ="safe", pure=True)
    yaml.Resolver, yaml.composer.warn_double_anchors = Counting, False
    try:
        roots = [root for root in yaml.compose_all(spaced) if not root.tag.endswith(":null")]
    except ExportError:
        raise
    except ReaderError as error:
        line = spaced.count("\n", 0, error.position) + 1
        raise ExportError(f"{path}, line {line}: a control character stands here. Delete it.") from None
    except (YAMLError, AssertionError, ValueError) as error:
        mark, context = getattr(error, "problem_mark", None), getattr(error, "context_mark", None)
        start = f", in what starts on line {context.line + 1}" if context else ""
        remedy = "Indent with spaces, not tabs." if "\n\t" in text else "Check indentation, brackets and quotes."
        cause = f"this is not YAML ({getattr(error, 'problem', error)}{start})"
        raise ExportError(f"{path}, line {mark.line + 1 if mark else 1}: {cause}. {remedy}") from None
    if len(roots) > 1:
        raise ExportError(f"{_place(path, roots[1])}: a second document starts here. Remove the `---` above it.")
    return convert(roots[0], _place(path, roots[0]), 1) if roots else Node(_place(path, None), "null", "")


@dataclass
class _Budget:
    path: Path
    values: int = 0
    characters: int = 0

    def spend(self, node: Any, depth: int) -> None:
        self.values += 1
        self.characters += len(node.value) if isinstance(node, ScalarNode) else 0
        if depth > MAX_DEPTH + 1:
            limit = f"{MAX_DEPTH} levels of nesting"
        elif self.values > MAX_VALUES or self.characters > MAX_CHARACTERS:
            limit = f"{MAX_VALUES:,} values" if self.values > MAX_VALUES else f"{MAX_CHARACTERS >> 20} MiB of text"
        else:
            return
        place = _place(self.path, node)
        raise ExportError(f"{place}: the file passes the limit of {limit}, counting aliases in full. Shorten it.")


def _place(path: Path, node: Any) -> str:
    return f"{path}, line {node.start_mark.line + 1 if node else 1}"
