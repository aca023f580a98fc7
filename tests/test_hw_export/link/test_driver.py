"""The driver, on pseudo-terminals that lead to the simulated Verilog through a line that can go wrong."""

import errno
import fcntl
import json
import os
import select
import shutil
import termios
import threading
import tty
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np
import psutil
import pytest
import serial

from hw_export import ExportError, ExportWarning, export
from hw_export.folder.exported import Exported
from hw_export.link import Board, LinkError
from hw_export.link.design import simulate_board
from hw_export.link.frames import Command, FrameReader, Frames, Status
from hw_export.ports import guarded_flags, output_words

# However loaded the machine is, an answer that is coming is waited for.
PATIENT = {"timeout": 0.1, "retries": 3000}


class Cable:
    """Each request meets the next of ``faults``, which says what is heard in place of the board's reply."""

    def __init__(self, board):
        self.board, self.faults, self.requests, self.plugged = board, [], [], True
        self.line, self.host = os.openpty()
        tty.setraw(self.host)
        self.port = os.ttyname(self.host)
        self.thread = threading.Thread(target=self.serve, daemon=True)
        self.thread.start()

    def serve(self):
        reader = FrameReader()
        while self.plugged:
            if select.select([self.line], [], [], 0.02)[0]:
                # The repeats that piled up while the simulator ran count once.
                for frame in dict.fromkeys(reader.feed(os.read(self.line, 1 << 16))):
                    self.requests.append(frame)
                    os.write(self.line, (self.faults.pop(0) if self.faults else self.board.exchange)(frame.encode()))
        os.close(self.line)

    def close(self):
        self.plugged = False
        self.thread.join()
        with suppress(OSError):
            os.close(self.host)
        self.host = -1

    def is_safe(self, shell):
        """Ask the board itself."""
        (reply,) = FrameReader().feed(self.board.exchange(Frames(shell).request(Command.STATUS, 0)))
        return bool(reply.kind & Status.SAFE)


@pytest.fixture
def cable(folder, shell):
    with simulate_board(Exported.open(folder), shell) as board, closing(Cable(board)) as cable:
        yield cable


def impatient(board):
    """For a reply that will never come."""
    board._line._retries, board._line._timeout = 2, 0.01
    return board


def test_predict_is_sb3s_and_closing_leaves_the_safe_action(cable, folder, shell, words):
    circuit, interface = shell.circuit, shell.interface
    observations = np.stack([port.value(words[:4, i]) for i, port in enumerate(interface.inputs)], axis=1)
    answers = output_words(circuit, interface, words[:4])
    expected = np.stack([port.value(answers[:, i]) for i, port in enumerate(interface.outputs)], 1).astype(np.float32)
    with Board(folder, cable.port, **PATIENT) as board:
        assert board.last.safe and np.array_equal(board.last.action, np.float32(shell.safe_action))
        actions, state = board.predict(observations, "state", deterministic=True)
        assert state == "state" and actions.dtype == np.float32 and np.array_equal(actions, expected)
        assert np.array_equal(board.predict(list(observations[1] + 1e9))[0], expected[1])
        assert board.last.saturated.all() and not board.status().safe
        assert board.last.guarded == guarded_flags(circuit, interface, words)[1]
        for wrong in lambda: board.predict(np.zeros(4)), lambda: board.step(words[:1] + 1000):
            with pytest.raises(ExportError):
                wrong()
    assert cable.requests[-1].kind == Command.STOP
    cable.close()
    assert cable.is_safe(shell)
    with pytest.raises(LinkError, match="closed"):
        board.predict(observations)


def test_lost_damaged_late_and_doubled_bytes_are_got_over(cable, folder, shell, words):
    exchange, kept = cable.board.exchange, []

    def reset_in_mid_frame(request):
        exchange(request[:9])
        cable.board.reset()
        return exchange(request[9:])

    losses = [
        lambda request: b"",
        lambda request: exchange(request[:5] + request[6:]),
        lambda request: exchange(request)[:-6],
        lambda request: (reply := exchange(request))[:9] + bytes([reply[9] ^ 4]) + reply[10:],
        lambda request: (reply := exchange(request))[:10] + reply[9:],
        lambda request: kept.append(exchange(request)) or b"",
        lambda request: kept[0],  # intact, but the reply to the step before
        reset_in_mid_frame,
    ]
    extras = [lambda request: exchange(request * 2), lambda request: bytes(range(256)) + kept[0] + exchange(request)]
    expected = output_words(shell.circuit, shell.interface, words)
    assert not np.array_equal(expected[5], expected[6])
    with Board(folder, cable.port, **PATIENT) as board:
        for row, fault in enumerate(losses + extras):
            before = board._line._number

            def once(request, fault=fault, before=before):
                if FrameReader().feed(request)[0].number != before:
                    return fault(request)
                cable.faults.append(once)  # a repeat from the step before
                return b""

            cable.faults.append(once)
            assert np.array_equal(board.step(words[row : row + 1])[0], expected[row])
            assert not cable.faults
        assert board.resent >= len(losses)


@pytest.mark.parametrize("options", [{"obs_bits": 8, "action_bits": 6}, {"obs_bits": 7, "action_bits": 12}])
def test_a_wrong_checksum_is_refused_before_any_observation(cable, shell, tmp_path, options):
    other = export(shell.circuit, tmp_path / "other", **options).folder
    with pytest.raises(LinkError, match=f"has the checksum {shell.checksum:08x}, but"):
        Board(other, cable.port, **PATIENT)
    assert {request.kind for request in cable.requests} == {Command.STATUS}


def as_the_first_links(cable):
    """They take a request for their settings for one for their status."""

    def exchange(sent):
        (frame,) = FrameReader().feed(sent)
        cable.faults.append(exchange)
        return cable.board.exchange(replace(frame, kind=frame.kind % Command.SETTINGS).encode())

    cable.faults.append(exchange)


@pytest.mark.parametrize("change", [{"watchdog_ms": 251}, {"watchdog_ms": 0}, {"period_ms": 1}, {"clock_mhz": 0.08}])
@pytest.mark.filterwarnings("ignore::hw_export.ExportWarning")
def test_another_period_or_watchdog_is_refused_before_any_observation(cable, folder, tmp_path, change):
    other = export(folder, tmp_path / "other", **change).folder
    with pytest.raises(LinkError, match="another safe action, period, watchdog or clock"):
        Board(other, cable.port, **PATIENT)
    assert {request.kind for request in cable.requests} == {Command.STATUS, Command.SETTINGS}


@pytest.mark.parametrize("first_link", [False, True])
@pytest.mark.parametrize("driving", [False, True])
def test_another_safe_action_is_refused_before_any_observation(
    cable, folder, shell, words, tmp_path, first_link, driving
):
    other = shutil.copytree(folder, tmp_path / "other")
    document = json.loads((other / "manifest.json").read_text())
    document["shell"]["safe_words"][-1] ^= 1
    (other / "manifest.json").write_text(json.dumps(document))
    if driving:
        cable.board.exchange(Frames(shell).request(Command.STEP, 0, words[0]))
    if first_link:
        as_the_first_links(cable)
    with pytest.raises(LinkError, match="another safe action"), Board(other, cable.port, **PATIENT) as board:
        board.step(words[:1])
    assert Command.STEP not in {request.kind for request in cable.requests}
    with Board(folder, cable.port, **PATIENT) as board:
        assert np.array_equal(board.step(words[:1]), output_words(shell.circuit, shell.interface, words[:1]))


def test_a_link_that_cannot_tell_its_times_is_pointed_out_if_the_folder_s_own_can(cable, folder, words, tmp_path):
    newer = shutil.copytree(folder, tmp_path / "newer")
    board = {"bench": "arm_bench", "clock_mhz": 0.04, "baud": 10_000, "settings": "0badc0de"}
    (newer / "manifest.json").write_text(json.dumps(Exported.open(folder).document | {"board": board}))
    as_the_first_links(cable)
    with pytest.warns(ExportWarning, match="cannot tell its period and watchdog") as heard:
        for own in folder, newer:
            with Board(own, cable.port, **PATIENT) as board:
                board.step(words[:1])
    assert len(heard) == 1


@pytest.mark.parametrize("change, cause", [({"checksum": 7}, "checksum 00000007"), ({"version": 2}, "format 2")])
def test_a_board_that_is_loaded_anew_in_mid_run_is_noticed(cable, folder, words, change, cause):
    with Board(folder, cable.port, **PATIENT) as board:
        cable.faults += [
            lambda sent: replace(FrameReader().feed(cable.board.exchange(sent))[0], **change).encode()
        ] * 99
        with pytest.raises(LinkError, match=cause):
            board.step(words[:1])


def test_when_replies_stop_the_host_gets_an_error_and_the_board_a_stop(cable, folder, shell, words):
    stopped = threading.Event()

    def mute(request):
        cable.board.exchange(request)
        if cable.requests[-1].kind == Command.STOP:
            stopped.set()
        return b""

    with Board(folder, cable.port, **PATIENT) as board:
        board.step(words[:1])
        cable.faults += [mute] * 99
        with pytest.raises(LinkError, match=r"does not answer|no intact reply"):
            impatient(board).step(words[2:3])
    assert stopped.wait(300) and cable.is_safe(shell)


@pytest.mark.parametrize("during_a_step", [False, True])
def test_an_unplugged_port_is_one_error_and_the_watchdog_does_the_rest(cable, folder, shell, words, during_a_step):
    with Board(folder, cable.port, **PATIENT) as board:
        board.step(words[:1])
        if during_a_step:
            cable.faults.append(lambda request: setattr(cable, "plugged", False) or b"")
        else:
            cable.close()
        with pytest.raises(LinkError, match="has gone away"):
            board.step(words[2:3])
    cable.close()
    cable.board.wait(0.25)
    assert cable.is_safe(shell)


def test_a_port_that_only_babbles_or_echoes_is_named_as_such(cable, folder, words):
    with Board(folder, cable.port, **PATIENT) as board:
        cable.faults += [lambda request: b""] * 99
        for sent, cause in (
            (lambda: b"login: ", "no intact reply"),
            (lambda: board._frames.request(Command.STATUS, (board._line._number + 1) % 65536), "our own bytes"),
        ):
            os.write(cable.line, sent())
            select.select([cable.host], [], [], 300)
            with pytest.raises(LinkError, match=cause):
                impatient(board).status()


def test_what_is_no_free_port_is_refused(cable, folder, tmp_path):
    (tmp_path / "notes").write_text("mine")
    with Board(folder, cable.port, **PATIENT):
        for port, cause in (
            (cable.port, "another program"),
            (tmp_path / "gone", "no such"),
            (tmp_path / "notes", "set up"),
        ):
            with pytest.raises(LinkError, match=cause):
                Board(folder, port)
    assert (tmp_path / "notes").read_text() == "mine"
    for settings in {"timeout": 0}, {"retries": -1}, {"baud": "fast"}:
        with pytest.raises(ExportError, match=next(iter(settings))):
            Board(folder, cable.port, **settings)


def test_the_port_is_held_against_programs_that_take_no_lock(cable, folder, monkeypatch):
    """Root may open it even so, which leaves only the requests to check."""
    asked, ioctl = [], fcntl.ioctl
    monkeypatch.setattr(fcntl, "ioctl", lambda port, what, *rest: asked.append(what) or ioctl(port, what, *rest))
    with Board(folder, cable.port, **PATIENT):
        assert termios.TIOCEXCL in asked and termios.TIOCNXCL not in asked
        if os.geteuid():
            with pytest.raises(OSError, match=os.strerror(errno.EBUSY)):
                os.open(cable.port, os.O_RDWR | os.O_NOCTTY)
    assert termios.TIOCNXCL in asked
    os.close(os.open(cable.port, os.O_RDWR | os.O_NOCTTY))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("could not open port 'COM4': PermissionError(13, 'Zugriff verweigert', None, 5)", "another program"),
        ("could not open port 'COM4': FileNotFoundError(2, 'The system cannot find the file.', None, 2)", "no such"),
        ("Cannot configure port, something went wrong. Original message: OSError(22, 'Wrong.', None, 87)", "baud"),
    ],
)
def test_the_errors_of_windows_are_explained(folder, monkeypatch, text, cause):
    def refuse(*arguments, **options):
        raise serial.SerialException(text)

    monkeypatch.setattr(serial, "Serial", refuse)
    with pytest.raises(LinkError, match=cause):
        Board(folder, "COM4")


def test_under_board_sim_only_simulated_time_counts(folder, words):
    before = psutil.Process().children()
    with Board(folder, "board-sim", timeout=1e-9, retries=0) as board:
        board.step(words[:1])
        threading.Event().wait(0.3)  # longer than the watchdog
        assert not board.status().safe
        board.simulation.wait(0.25)
        assert board.status().safe and board.resent == 0
    assert psutil.Process().children() == before


def test_a_simulated_board_that_never_answers_is_an_error_and_no_hang(folder, words, tmp_path):
    edited, before = shutil.copytree(folder, tmp_path / "hw"), psutil.Process().children()
    path = edited / "rtl" / "arm_shell.v"
    path.write_text(
        path.read_text().replace("pending <= !drop && (obs_valid ||", "pending <= pending || (obs_valid ||")
    )
    with pytest.raises(LinkError, match=r"does not answer\. If you edited it"), Board(edited, "board-sim") as board:
        board.step(words[:1])
    assert psutil.Process().children() == before
