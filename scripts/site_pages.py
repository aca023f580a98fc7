"""MkDocs hooks that bring into the site whatever the manual links to outside docs/.

Links are written as a code host follows them. Here each file or folder that they reach becomes a page, so the site
needs no other host. A link to nothing is left as it is, for MkDocs to refuse.
"""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES = {
    "index.md": ROOT / "README.md",
    "pretrained.md": ROOT / "pretrained/README.md",
    "contributing.md": ROOT / "CONTRIBUTING.md",
    "changelog.md": ROOT / "CHANGELOG.md",
}
LINK = re.compile(r"(?<=\]\()[^)#:\s]+(?=[)#])")


def place(path: Path) -> str:
    """Where a file or folder of the repository stands in the site."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    pages = {origin: name for name, origin in PAGES.items()}
    return pages.get(path) or f"source/{path.relative_to(ROOT).as_posix()}.md"


def source_page(path: Path) -> str:
    if path.is_dir():
        text = "\n".join(sorted(item.name for item in path.iterdir() if item.name != "__pycache__"))
    else:
        text = path.read_text(encoding="utf-8")
    title = path.relative_to(ROOT).as_posix()
    return f"---\nsearch: {{exclude: true}}\n---\n# `{title}`\n\n`````{path.suffix[1:]}\n{text}\n`````\n"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, origin in PAGES.items():
        files.append(File.generated(config, name, abs_src_path=str(origin)))
    for origin in [*PAGES.values(), *DOCS.glob("*.md")]:
        for link in LINK.findall(origin.read_text(encoding="utf-8")):
            target = (origin.parent / link).resolve()
            if target.exists() and not files.get_file_from_path(place(target)):
                files.append(File.generated(config, place(target), content=source_page(target)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.abs_src_path is None:
        return markdown
    origin = Path(page.file.abs_src_path)

    def moved(link: re.Match[str]) -> str:
        target = (origin.parent / link[0]).resolve()
        return place(target) if target.exists() else link[0]

    return LINK.sub(moved, markdown)
