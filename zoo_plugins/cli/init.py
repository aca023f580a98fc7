"""Make `python -m rl_zoo3.train` train DWCs in this folder."""

import argparse
import ast
import importlib.machinery
import shutil
import sys
from codecs import BOM_UTF8
from pathlib import Path

from hw_export.files.atomic import atomic_file, write_file

CALL = "zoo_plugins.enable()"
HOOK = f"""\
# The RL Zoo imports this file from the working folder. These lines make it train DWCs (sb3-dwc).
try:
    import zoo_plugins

    {CALL}
except ImportError as error:  # The Zoo would swallow it and train an MLP.
    raise SystemExit(f"{{__file__}}: cannot load sb3-dwc ({{error}}). Reinstall it or remove these lines.") from error
"""
_OTHER_WAY = "Pass `--gym-packages zoo_plugins` to the Zoo instead."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", type=Path, default=Path(), help="where you run the Zoo (default: here)")


def run(args: argparse.Namespace) -> int:
    path = _hook_file(args.folder)
    if not path.exists():
        write_file(path, HOOK)
        print(f"Wrote {path}.")
    elif _has_hook(path):
        print(f"{path} already turns the plugin on.")
    else:
        _insert_hook(path)
        print(f"Added the plugin's lines at the top of {path}. The rest is as it was.")
    print("In that folder the Zoo now trains DWCs. Try: python -m rl_zoo3.train --algo sac --env Pendulum-v1")
    return 0


def _hook_file(folder: Path) -> Path:
    """Return the file that the Zoo will import, unless a new one would hide the user's own `custom_envs`."""
    package, module = folder / "custom_envs" / "__init__.py", folder / "custom_envs.py"
    for path in (package, module):
        if path.is_file():
            return path
    if any(package.parent.glob("*.py")):
        raise ValueError(
            f"A new {module} would hide the folder {package.parent}. Add an empty __init__.py to it first."
        )
    elsewhere = [entry for entry in sys.path if Path(entry).resolve() != Path.cwd()]
    spec = importlib.machinery.PathFinder.find_spec("custom_envs", elsewhere)
    if spec and spec.origin and Path(spec.origin).read_bytes().replace(b"\r\n", b"\n") != HOOK.encode():
        raise ValueError(f"A new {module} would hide {spec.origin}. {_OTHER_WAY}")
    return module


def _parse(path: Path) -> ast.Module:
    try:
        return ast.parse(path.read_bytes())
    except (SyntaxError, ValueError) as error:
        raise ValueError(f"{path} is not valid Python ({error}). Mend it first.") from error


def _has_hook(path: Path) -> bool:
    return any(isinstance(node, ast.Call) and ast.unparse(node) == CALL for node in ast.walk(_parse(path)))


def _insert_hook(path: Path) -> None:
    """Put the hook before the user's imports: if one of those fails, the Zoo silently skips the rest of the file."""
    content, tree = path.read_bytes(), _parse(path)
    mark = BOM_UTF8 if content.startswith(BOM_UTF8) else b""
    lines = content.removeprefix(mark).splitlines(keepends=True)
    opening = tree.body[:1] if ast.get_docstring(tree) is not None else []
    opening += [node for node in tree.body if isinstance(node, ast.ImportFrom) and node.module == "__future__"]
    position = (opening[-1].end_lineno or 0) if opening else 0
    while not opening and position < len(lines) and lines[position].startswith(b"#"):
        position += 1  # A shebang, a coding line or a licence stays first.
    head, tail = b"".join(lines[:position]), b"".join(lines[position:])
    hook = ("\n" * bool(head) + HOOK + "\n").replace("\n", "\r\n" if b"\r\n" in content else "\n")
    with atomic_file(path.resolve()) as temporary:
        temporary.write_bytes(mark + head + hook.encode() + tail)
        shutil.copymode(path, temporary)
