"""The manual's links lead somewhere, and its examples do what it says."""

import re
import shlex
from itertools import pairwise
from pathlib import Path
from urllib.parse import unquote

import pytest
from markdown_it import MarkdownIt

import hw_export
from hw_export.cli import main as export_command
from zoo_plugins import evaluate
from zoo_plugins.cli import main as command

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("pretrained/*.md")])


def parse(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def anchors(page):
    """The anchors that GitHub gives a page's headings."""
    tokens, found = parse(page), []
    for opening, heading in pairwise(tokens):
        if opening.type == "heading_open":
            text = "".join(child.content for child in heading.children)
            found.append(re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-"))
    return {f"{name}-{n}" if (n := found[:i].count(name)) else name for i, name in enumerate(found)}


def links(page):
    """Yield the file and the anchor of each relative link and image."""
    for child in (child for token in parse(page) for child in token.children or ()):
        target = child.attrs.get("href") or child.attrs.get("src")
        if target and not re.match(r"[a-z]+:", target):
            path, _, anchor = unquote(target).partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


def dead_links(page):
    return [(path.name, to) for path, to in links(page) if not path.exists() or (to and to not in anchors(path))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_resolve(page):
    assert dead_links(page) == []


def test_a_dead_link_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `--io` file\n\n[a](#the---io-file) [b](#gone) ![c](gone.png) [d](https://example.org)\n")
    assert dead_links(page) == [("page.md", "gone"), ("gone.png", "")]


def code_blocks(name):
    """The first block of each language."""
    return {token.info: token.content for token in reversed(parse(ROOT / "docs" / name)) if token.type == "fence"}


@pytest.mark.parametrize("page", sorted({*ROOT.glob("docs/*.md")} - {ROOT / "docs/api.md"}), ids=lambda page: page.name)
def test_each_page_opens_with_code(page):
    assert [token.type for token in parse(page)[:4]] == ["heading_open", "inline", "heading_close", "fence"]


def test_the_example_of_a_guard_acts_and_is_proved(tmp_path, monkeypatch):
    blocks = code_blocks("guard.md")
    monkeypatch.chdir(tmp_path)
    Path("rules.yml").write_text(blocks["yaml"])
    lines = blocks["sh"].replace("pretrained/", f"{shlex.quote(str(ROOT))}/pretrained/").splitlines()
    export, check = (shlex.split(line, comments=True)[1:] for line in lines[:2])
    assert export_command(export) == 0 and command(check) == 0
    assert evaluate("hw", episodes=1, workers=1).guarded > 0.01


def test_the_method_page_shows_real_verilog(tmp_path, monkeypatch):
    blocks = code_blocks("method.md")
    monkeypatch.chdir(ROOT)
    assert export_command([*shlex.split(blocks["sh"])[1:], "-o", str(tmp_path)]) == 0
    emitted = {line.strip() for path in tmp_path.glob("rtl/*.v") for line in path.read_text().splitlines()}
    shown = {line.strip() for line in blocks["verilog"].splitlines() if line and not line.startswith("//")}
    assert shown and shown - emitted == set()
    # The observation of the diagram.
    assert hw_export.load_circuit("examples/tiny.json").predict([0.2, 0.4])[0] == [2]
