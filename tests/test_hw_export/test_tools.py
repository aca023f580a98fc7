"""Running outside programs."""

import select
import subprocess
from contextlib import suppress

import psutil
import pytest

from hw_export import ExportError
from hw_export.flow.tools import Tool


def test_ctrl_c_ends_a_tool_and_what_it_started(tmp_path, monkeypatch):
    started = []

    def interrupted(process):
        assert select.select([process.stdout], [], [], 300)[0]
        started.extend(map(psutil.Process, (process.pid, int(process.stdout.readline()))))
        raise KeyboardInterrupt

    monkeypatch.setattr(subprocess.Popen, "communicate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        Tool("vivado", "sh").run(["-c", "sleep 600 & echo $!; wait"], tmp_path)
    assert len(started) == 2
    for process in started:
        with suppress(psutil.NoSuchProcess):
            while process.status() != psutil.STATUS_ZOMBIE:
                assert process.status() != psutil.STATUS_SLEEPING


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("echo 0 errors; echo ERROR: no room; echo bye", "ERROR: no room"),
        ("echo hello; echo a.v:1: syntax error; echo bye", "a.v:1: syntax error"),
        ("echo hello; printf 'bye \\377\\n'", "bye .$"),
        ("true", "out of memory"),
    ],
)
def test_a_failure_is_told_by_its_most_telling_line(tmp_path, script, cause):
    tool = Tool("sh", "sh")
    with pytest.raises(ExportError, match=f"status 3: .*{cause}"):
        raise tool.failure(tool.run(["-c", f"{script}; exit 3"], tmp_path))


def test_a_file_that_cannot_run_is_one_error(tmp_path):
    (tmp_path / "yosys").write_text("")
    with pytest.raises(ExportError, match="Cannot run"):
        Tool("Yosys", str(tmp_path / "yosys")).run([], tmp_path)
