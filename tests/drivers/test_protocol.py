"""What a real i-PI never sends, from a scripted server at the other end of a socket pair."""

import socket
import struct
import threading
import time
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from support.leapfrog import Leapfrog
from support.springs import crystal

from ipi_symplectic import StepRequest, wire
from ipi_symplectic.cli.driver import main
from ipi_symplectic.drivers.client import Client
from ipi_symplectic.drivers.connection import Connection
from ipi_symplectic.drivers.steps import Steps
from ipi_symplectic.drivers.transport import Answer
from ipi_symplectic.errors import WireError

POSITIONS = np.arange(6.0).reshape(2, 3)
CELLS = np.eye(3).tobytes() * 2


def header(word):
    return word.encode().ljust(12)


def integer(value):
    return struct.pack("i", value)


def init(text=" "):
    return header("INIT") + integer(0) + integer(len(text)) + text.encode()


SESSION = (
    (header("STATUS") + init() + header("STATUS"))
    + (header("POSDATA") + CELLS + integer(2) + POSITIONS.tobytes() + header("GETFORCE"))
    + (header("STATUS") + header("STATUS") + header("EXIT"))
)


def springs(cells, positions):
    return [Answer(-x, "Å", 0.5 * np.square(x).sum()) for x in positions]


def converse(script, piece=None, shared=False):
    """Play the server's part, and return all that the client sent."""
    server, end = socket.socketpair()

    def play():
        for start in range(0, len(script), piece or len(script)):
            server.sendall(script[start : start + (piece or len(script))])
            time.sleep(0.0005 if piece else 0)
        server.shutdown(socket.SHUT_WR)

    thread = threading.Thread(target=play)
    with server:
        thread.start()
        try:
            Client(Connection(end), springs, shared).serve()
        finally:
            thread.join()
        return server.makefile("rb").read()


@pytest.mark.parametrize("piece", [None, 1, 5])
def test_fragments_do_not_matter(piece):
    forces = struct.pack("d", 27.5) + integer(2) + (-POSITIONS).tobytes() + bytes(72)
    reply = header("FORCEREADY") + forces + integer(2) + "Å".encode()
    expected = header("NEEDINIT") + header("READY") + reply + 2 * header("READY")
    assert converse(SESSION, piece) == expected


def test_the_server_may_go_at_any_byte():
    whole = converse(SESSION)
    for length in range(1, len(SESSION)):
        assert whole.startswith(converse(SESSION[:length]))


@pytest.mark.parametrize(
    "script, words, shared",
    [
        (header("INIT") + integer(0) + integer(2**31 - 1), "limit is 1048576", False),
        (header("INIT") + integer(0) + integer(-1), "-1 bytes", False),
        (init("a : 1, batch_size:999999999"), "batch_size must be from 1 to 65536", False),
        (init("batch_size:0"), "batch_size must be", False),
        (init() + header("POSDATA") + CELLS + integer(2**31 - 1), "from 1 to 16000000", False),
        (init() + header("POSDATA") + CELLS + integer(-5), "-5 positions", False),
        (init("batch_size:1000") + header("POSDATA") + integer(16001), "1000 × 16001", False),
        (init() + header("POSDATA") + integer(2) + integer(2**30), "segment name", True),
        (init() + header("POSDATA") + integer(2) + integer(3) + b"pos", "named no segment", True),
        (init() + header("POSDATA") + CELLS, "--shm", True),
        (init() + header("POSDATA") + 2 * integer(20) + b"ipi_shm_1_2_pos", "give .* --shm", False),
        (init() + header("GETFORCE"), "not i-PI's protocol", False),
        (b"220 some other server\r\n", "not i-PI's protocol", False),
    ],
)
def test_a_bad_message_is_refused_before_memory_is_taken(script, words, shared):
    tracemalloc.start()
    try:
        with pytest.raises(WireError, match=words):
            converse(script, shared=shared)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "words, message",
    [
        ("-u", "give --model"),
        ("--calculator emt", "--calculator and --template"),
        ("--model m --calculator emt", "start one driver for each"),
        ("--model m -p 70000", "from 1 to 65535"),
    ],
)
def test_options_that_cannot_work_are_refused(words, message, capsys):
    with pytest.raises(SystemExit):
        main(words.split())
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("learned", [True, False])
def test_a_reply_has_the_impulse_only_if_the_model_has_learned_it(learned):
    model, atoms = Leapfrog(), crystal()
    model.info = replace(model.info, has_impulse=learned)
    state = atoms.numbers, atoms.get_masses(), atoms.cell.array, atoms.positions, np.ones((4, 3))
    rows = wire.encode_request(StepRequest(*state, timestep=3.0, impulse=True))
    (answer,) = Steps(model, threads=1, sharing=1, verbose=False)(None, rows[None])
    assert (wire.decode_result((0.0, answer.forces, None, {}), 4).impulse is not None) == learned
