"""Work on the clients of a socket, which come and go."""

import contextlib
import os
import socket
import threading
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.socketio import SocketClient, actualunixsocketname

from ipi_symplectic import InputError
from ipi_symplectic.potentials.evaluator import Evaluator
from ipi_symplectic.potentials.pool import CallCounter, Pool


def rattled(seed):
    atoms = bulk("Cu", cubic=True)
    atoms.rattle(0.05, seed=seed)
    return atoms


def job(seed):
    atoms = rattled(seed)
    return lambda calculator, on_call: Evaluator(atoms, calculator, on_call)(atoms.positions)[0]


def client(address, served, calls, before=lambda: None):
    """Serve this many calls, and then leave in the middle of the next."""

    def serve():
        atoms, own = rattled(0), SocketClient(unixsocket=address)
        atoms.calc = EMT()
        with contextlib.closing(own):
            for count, _ in enumerate(own.irun(atoms, use_stress=True)):
                if count == calls:
                    return
                before()
                served.append(threading.get_ident())

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    return thread


def test_clients_work_at_once_and_no_work_is_lost_when_they_leave(tmp_path):
    address, served, together = f"pool-{os.getpid()}", [], threading.Barrier(2, timeout=60)
    with socket.socket(socket.AF_UNIX) as killed:
        killed.bind(actualunixsocketname(address))
    with Pool(f"socket://{address}", "cpu", 1, CallCounter(tmp_path / "calls")) as pool:
        pool.prepare()
        with socket.socket(socket.AF_UNIX) as stranger:
            stranger.connect(actualunixsocketname(address))
            stranger.sendall(b"not a client at all")
        first, late = [client(address, served, 2, together.wait) for _ in range(2)], []

        def watch():
            if not late and not any(thread.is_alive() for thread in first):
                late.append(client(address, served, 99))

        found = pool.run([job(seed) for seed in range(8)], watch)
    late[0].join(60)
    assert not late[0].is_alive() and not Path(actualunixsocketname(address)).exists()
    assert len(served) == int(CallCounter(tmp_path / "calls")) == 8
    for seed, forces in enumerate(found):
        np.testing.assert_allclose(forces, EMT().get_forces(rattled(seed)), atol=1e-6)


def test_the_wait_for_another_client_can_end(tmp_path):
    address = f"pool-alone-{os.getpid()}"
    with Pool(f"socket://{address}", "cpu", 1, CallCounter(tmp_path / "calls"), patience=0) as pool:
        pool.prepare()
        client(address, [], 1)
        with pytest.raises(InputError, match="the last client went away"):
            pool.run([job(0), job(1)], lambda: None)


@pytest.mark.parametrize(("address", "words"), [("x" * 120, "too long"), ("70000", "1 to 65535")])
def test_an_impossible_address_is_refused(tmp_path, address, words):
    with pytest.raises(InputError, match=words):
        Pool(f"socket://{address}", "cpu", 1, CallCounter(tmp_path / "calls")).prepare()
