import ast
import sys
from pathlib import Path

import pytest

from zoo_plugins.cli.init import HOOK

FILE = Path("custom_envs.py")


def test_init_twice_writes_one_hook(cli):
    assert cli("init")[0] == cli("init")[0] == 0
    assert FILE.read_text() == HOOK


@pytest.mark.parametrize(
    "head, tail",
    [
        (b"", b"import missing_robot\n"),
        (b"\xef\xbb\xbf", b"import missing_robot\r\n"),
        (b"#!/usr/bin/env python\n# coding: latin-1\n", b"name = '\xe9'\n"),
        (b'"""My robots."""\nfrom __future__ import annotations\n', b"import missing_robot"),
        (b'"""My robots."""', b""),
    ],
)
def test_the_hook_goes_before_the_users_code_which_stays(cli, head, tail):
    FILE.write_bytes(head + tail)
    assert cli("init")[0] == 0
    content = FILE.read_bytes()
    assert content.startswith(head) and content.endswith(tail)
    compile(content, FILE, "exec")
    assert any(isinstance(node, ast.Try) for node in ast.parse(content).body)
    cli("init")
    assert FILE.read_bytes() == content


def test_a_package_is_extended_and_never_hidden(cli):
    Path("custom_envs").mkdir()
    Path("custom_envs/robot.py").touch()
    status, _, error = cli("init")
    assert status == 1 and "would hide" in error
    Path("custom_envs/__init__.py").touch()
    assert cli("init")[0] == 0
    assert HOOK in Path("custom_envs/__init__.py").read_text() and not FILE.exists()


def test_an_installed_custom_envs_is_not_hidden(cli):
    Path("site").mkdir()
    Path("site/custom_envs.py").write_text("import my_robots")
    sys.path.insert(0, str(Path("site").resolve()))
    status, _, error = cli("init")
    assert status == 1 and "--gym-packages zoo_plugins" in error and not FILE.exists()


def test_a_file_that_is_not_python_is_left_alone(cli):
    FILE.write_text("def (")
    status, _, error = cli("init")
    assert status == 1 and error.count("\n") == 1 and FILE.read_text() == "def ("
