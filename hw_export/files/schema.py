"""Checking the fields that people type against a msgspec Struct, with messages that name line, cause and remedy."""

from collections.abc import Mapping
from typing import Any, TypeVar, get_args, get_origin

import msgspec

from hw_export.errors import did_you_mean
from hw_export.files.text import key_of
from hw_export.files.yaml_file import Node

_Struct = TypeVar("_Struct", bound=msgspec.Struct)


def form(remedy: str, **constraints: Any) -> msgspec.Meta:
    """Annotate a field with msgspec's constraints, and with what to tell a user whose value breaks them."""
    return msgspec.Meta(description=remedy, **constraints)


def like(example: str, pattern: str) -> msgspec.Meta:
    """Annotate text that must match ``pattern`` as a whole, in ASCII."""
    return form(f"Write it like {example}.", pattern=rf"(?a)\A(?:{pattern})\Z")


def fields_of(node: Node, spellings: Mapping[str, str]) -> dict[str, Node]:
    """Return a mapping's values by their fields. ``spellings`` gives the field for each ``key_of`` that may stand."""

    def field(key: Node) -> str:
        if key_of(key.text) in spellings:
            return spellings[key_of(key.text)]
        names = dict.fromkeys(spellings.values())
        remedy = did_you_mean(key_of(key.text), names, f"Use {', '.join(names)}, and check the indentation.")
        if key.text[:1].isdigit():
            remedy = "If it is the end of a number, write a decimal point for the comma before it."
        raise key.error(f"the field {key.text[:80]!r} is unknown here. {remedy}")

    return node.entries(field)


def spelt(*names: str, **synonyms: str) -> dict[str, str]:
    """Return the spellings of fields, of which some have other names, with spaces between them."""
    every = dict.fromkeys(names, "") | synonyms
    return {spelling: name for name, others in every.items() for spelling in (name, *others.split())}


def check_version(root: Node, version: int) -> None:
    """Refuse a later format by name, before anything that is new in it is called a mistake."""
    for key, node in root.entries(lambda key: key).items() if root.is_mapping else ():
        if key_of(key.text) in ("format_version", "version") and node.data not in (version, str(version), None):
            raise node.error(f"this release reads format_version {version} only. Mend it, or upgrade sb3-dwc.")


def read_struct(node: Node, schema: type[_Struct], *others: str, **synonyms: str) -> tuple[_Struct, dict[str, Node]]:
    """Return a mapping as ``schema``, and the node of each field that is given. A blank field keeps its default.

    :param others: Further fields that may stand, which the caller reads from their nodes.
    """
    known = {field.name: field for field in msgspec.structs.fields(schema)}
    nodes = fields_of(node, spelt(*known, *others, **synonyms))
    given = (name for name, own in nodes.items() if name in known and own.kind != "null")
    values = {name: read_value(nodes[name], known[name].type, name) for name in given}
    if missing := [name for name, field in known.items() if field.required and name not in values]:
        raise node.error(f"there is no {' and no '.join(missing)}. Add {'them' if missing[1:] else 'it'}.")
    return schema(**values), nodes


def read_value(node: Node, kind: Any, name: str) -> Any:
    """Return a value as ``kind``, an annotated type. Text is taken as typed, and a list may be a single value."""
    kind = get_args(kind)[0] if type(None) in get_args(kind) else kind
    base, *_, meta = get_args(kind)
    if get_origin(base) is list:
        value: Any = [read_value(item, get_args(base)[0], name) for item in node.items]
    else:
        value = node.text if base is str and isinstance(node.value, str) else node.data
    try:
        return msgspec.convert(value, kind, strict=False)
    except msgspec.ValidationError:
        raise node.error(f"{value!r:.80} cannot be the {name}. {meta.description}") from None
