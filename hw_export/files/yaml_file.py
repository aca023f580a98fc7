"""Reading YAML as people type it, within limits, and with the line of every value for error messages."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from hw_export.errors import ExportError
from hw_export.files.text import decode, read_bytes, warn_of_guess

MAX_BYTES = 1 << 20
MAX_DEPTH = 32
# An alias counts as all that it stands for: ten short lines can stand for a billion values.
MAX_VALUES = 125_000
MAX_CHARACTERS = 8 << 20

_TAG = "tag:yaml.org,2002:"
_KINDS = ("map", "seq", "str", "int", "float", "bool", "null", "timestamp", "value")
_EXPONENT = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)[eE][-+]?\d+")
_SURROGATES = re.compile(r"(?<!\\)\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}")
_PYTHON_PARSER_CHARACTERS = 64 << 10


@dataclass
class Document:
    """A file's content as ordinary dicts and lists, none of which share anything.

    :param lines: The line of each value, by the keys and indices that lead to it.
    :param spellings: Each single value as it was typed, likewise.
    """

    path: Path
    data: Any = None
    lines: dict[tuple[Any, ...], int] = field(default_factory=dict)
    spellings: dict[tuple[Any, ...], str] = field(default_factory=dict)

    def place(self, *keys: Any) -> str:
        """Where ``data[keys[0]][keys[1]]...`` stands, or else what would hold it, to start a message with."""
        while keys and keys not in self.lines:
            keys = keys[:-1]
        return f"{self.path}, line {self.lines[keys]}" if keys else str(self.path)


def read_yaml(path: Path, dumped: bool = False) -> Document:
    """Read a file, or raise an ExportError that names the line. Nothing is imported or evaluated.

    :param dumped: The file comes from ``yaml.dump``, as the Zoo's config.yml does. Its Python tags are read as data,
        so that a class stands there as its dotted name.
    """
    text, guess = decode(path, read_bytes(path, MAX_BYTES))
    document = Document(path)
    if (root := compose(path, text)) is not None:
        document.data = _Builder(document, dumped, guess).value(root, ())
    return document


def compose(path: Path, text: str, tab: int = 4) -> yaml.Node | None:
    """Return the nodes, which keep their spelling. They are within the limits, so a walk over them may recurse."""
    # YAML forbids tabs and no-break spaces in most places, yet editors and web pages put them there.
    text = text.replace("\xa0", " ")
    # JSON writes a character past U+FFFF as two escapes, which YAML does not join.
    text = _SURROGATES.sub(lambda pair: json.loads(f'"{pair[0]}"'), text)
    if control := yaml.reader.Reader.NON_PRINTABLE.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise ExportError(f"{path}, line {line}: a control character stands here. Delete it.")
    # The two parsers differ in corners. PyYAML's own is the one that the Zoo uses, but it is too slow for a long file.
    loader = yaml.CSafeLoader if yaml.__with_libyaml__ and len(text) > _PYTHON_PARSER_CHARACTERS else yaml.SafeLoader
    try:
        return _Composer(path, loader(text.expandtabs(tab))).root()
    except yaml.MarkedYAMLError as error:
        if tab == 4 and re.search(r"(?m)^\t", text):
            return compose(path, text, tab=2)
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        start = f", in what starts on line {error.context_mark.line + 1}" if error.context_mark else ""
        raise ExportError(
            f"{path}, line {line}: this is not YAML ({error.problem}{start}). Check indentation, brackets and quotes."
        ) from None


def place_of(path: Path, node: yaml.Node | yaml.Event) -> str:
    return f"{path}, line {node.start_mark.line + 1 if node.start_mark else 1}"


def is_null(node: yaml.Node) -> bool:
    return node.tag == _TAG + "null"


def merged(node: yaml.Node) -> list[yaml.Node]:
    """What the value of a ``<<`` key brings in, the weakest first."""
    return node.value[::-1] if isinstance(node, yaml.SequenceNode) else [node]


class _Composer:
    """In place of PyYAML's, which has no limits, and whose C version overflows the stack on deep nesting."""

    def __init__(self, path: Path, parser: Any) -> None:
        self._path, self._parser = path, parser
        self._anchors: dict[str, tuple[yaml.Node, int, int, int]] = {}
        self._values = self._characters = 0

    def root(self) -> yaml.Node | None:
        root = None
        while not isinstance(event := self._parser.get_event(), yaml.StreamEndEvent):
            if isinstance(event, yaml.NodeEvent) and not is_null(node := self._node(event, 0)[0]):
                if root is not None:
                    raise self._error(event, "a second document starts here. Remove the `---` above it.")
                root = node
        return root

    def _node(self, event: Any, depth: int) -> tuple[yaml.Node, int]:
        """Return the node that starts with ``event``, and how many levels lie below it."""
        mark = event.start_mark
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"*{event.anchor} refers to nothing above it. Quote it if it is text.")
            node, height, values, characters = self._anchors[event.anchor]
            self._count(event, depth + height, values, characters)
            return node, height
        values, characters, height = self._values, self._characters, 0
        text, tag = getattr(event, "value", ""), None if event.tag == "!" else event.tag
        self._count(event, depth, 1, len(text))
        if isinstance(event, yaml.ScalarEvent):
            tag = tag or self._parser.resolve(yaml.ScalarNode, text, event.implicit)
            node = yaml.ScalarNode(tag, text, mark, style=event.style)
        else:
            items = []
            while not isinstance(inner := self._parser.get_event(), yaml.CollectionEndEvent):
                item, below = self._node(inner, depth + 1)
                items.append(item)
                height = max(height, below + 1)
            if isinstance(event, yaml.SequenceStartEvent):
                node = yaml.SequenceNode(tag or _TAG + "seq", items, mark)
            else:
                pairs = list(zip(items[::2], items[1::2], strict=True))
                node = yaml.MappingNode(tag or _TAG + "map", pairs, mark)
        if event.anchor:
            self._anchors[event.anchor] = node, height, self._values - values, self._characters - characters
        return node, height

    def _count(self, event: yaml.Event, depth: int, values: int, characters: int) -> None:
        self._values += values
        self._characters += characters
        if depth > MAX_DEPTH:
            raise self._error(event, f"this nests deeper than the limit of {MAX_DEPTH} levels. Check the brackets.")
        if self._values > MAX_VALUES or self._characters > MAX_CHARACTERS:
            limit = f"{MAX_VALUES:,} values" if self._values > MAX_VALUES else f"{MAX_CHARACTERS >> 20} MiB of text"
            raise self._error(event, f"the file passes the limit of {limit}, counting aliases in full. Shorten it.")

    def _error(self, event: yaml.Event, message: str) -> ExportError:
        return ExportError(f"{place_of(self._path, event)}: {message}")


class _Builder:
    def __init__(self, document: Document, dumped: bool, guess: str | None) -> None:
        self._document, self._dumped, self._guess = document, dumped, guess
        self._constructor = yaml.constructor.SafeConstructor()

    def value(self, node: yaml.Node, keys: tuple[Any, ...]) -> Any:
        kind = node.tag.removeprefix(_TAG)
        python = self._dumped and kind.startswith("python/")
        try:
            if not python and kind not in _KINDS + ("set", "binary") * self._dumped:
                raise KeyError(kind)
            if isinstance(node, yaml.ScalarNode):
                self._document.spellings[keys] = node.value
                return (node.value or kind.partition(":")[2]) if python else self._scalar(node, kind)
            if isinstance(node, yaml.MappingNode):
                return set(self._mapping(node, keys)) if kind == "set" else self._mapping(node, keys)
            items = []
            for index, item in enumerate(node.value):
                self._document.lines[(*keys, index)] = item.start_mark.line + 1
                items.append(self.value(item, (*keys, index)))
            if kind.endswith("collections.OrderedDict"):
                return dict(items[0]) if items else {}
            return tuple(items) if kind == "python/tuple" else items
        except ExportError:
            raise
        except (yaml.YAMLError, LookupError, TypeError, ValueError):
            raise self._error(node, f"this cannot be read as a YAML {kind}. Write a plain value.") from None

    def _mapping(self, node: yaml.MappingNode, keys: tuple[Any, ...]) -> dict[Any, Any]:
        result: dict[Any, Any] = {}
        for source in (one for key, value in node.value if key.value == "<<" for one in merged(value)):
            if not isinstance(source, yaml.MappingNode):
                raise self._error(source, "`<<` takes a mapping, or a list of them.")
            result |= self._mapping(source, keys)
        own = set()
        for key, value in node.value:
            if key.value != "<<":
                if (name := self.value(key, (*keys, None))) in own:  # PyYAML would keep the last in silence.
                    raise self._error(key, f"{name} is given twice. Keep one.")
                own.add(name)
                self._document.lines[(*keys, name)] = key.start_mark.line + 1
                result[name] = self.value(value, (*keys, name))
        return result

    def _scalar(self, node: yaml.ScalarNode, kind: str) -> Any:
        """YAML 1.1 would read 1e6 as text, 010 as 8, and 12:00:00 as 43200."""
        text = node.value
        if kind == "str" and not node.style and not self._dumped and _EXPONENT.fullmatch(text):
            return float(text)
        if kind in ("str", "timestamp", "value") or (kind in ("int", "float") and ":" in text):
            if warn_of_guess(place_of(self._document.path, node), text, self._guess):
                self._guess = None
            return text
        return int(text) if kind == "int" and text.lstrip("+-").isdigit() else self._constructor.construct_object(node)

    def _error(self, node: yaml.Node, message: str) -> ExportError:
        return ExportError(f"{place_of(self._document.path, node)}: {message}")
