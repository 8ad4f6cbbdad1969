"""Work on the clients of a socket, which come and go."""

import contextlib
import importlib.util
import os
import shlex
import socket
import threading
from pathlib import Path

import ase.io
import numpy as np
import psutil
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.socketio import SocketClient, actualunixsocketname
from support.processes import script
from support.unruly import Scaled

from ipi_symplectic import InputError
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.data.generate import generate
from ipi_symplectic.data.protocol import Protocol
from ipi_symplectic.potentials import socket_server
from ipi_symplectic.potentials.evaluator import Evaluator
from ipi_symplectic.potentials.pool import CallCounter, Pool


def rattled(seed):
    atoms = bulk("Cu", cubic=True)
    atoms.rattle(0.05, seed=seed)
    return atoms


def job(seed):
    atoms = rattled(seed)
    return lambda calculator, on_call: Evaluator(atoms, calculator, on_call)(atoms.positions)[0]


def client(address, served, calls, before=lambda: None, factor=1.0):
    """Serve this many calls, and then leave in the middle of the next."""

    def serve():
        atoms, own = rattled(0), SocketClient(unixsocket=address)
        atoms.calc = Scaled(factor)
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


def lammps(processes, address, change):
    """Start LAMMPS, with its box changed by a command, once the socket is there."""
    ase.io.write(processes.folder / "cu.data", LARGE, format="lammps-data", masses=True)
    (processes.folder / "in.lmp").write_text(
        f"units metal\natom_modify map array\nread_data cu.data\n{change}\npair_style lj/cut 5\n"
        f"pair_coeff * * 0.2 2.3\nfix 1 all ipi {address} 1 unix\nrun 1000\n"
    )
    wait = f"until [ -S {actualunixsocketname(address)} ]; do sleep 0.05; done"
    processes.start("bash", "-c", f"{wait}; exec {shlex.join(script('lmp'))} -in in.lmp -log none")


LARGE = rattled(0).repeat(2)
SHEARED = Protocol(4.0, (300.0,), (1.0,), 0.02, 0.0, 4.0, substeps=2, repeats=1)


@pytest.mark.skipif(not importlib.util.find_spec("lammps.core"), reason="needs LAMMPS")
def test_lammps_is_refused_with_an_orthogonal_box_and_right_with_a_triclinic_one(processes):
    address, folder = f"lammps-{os.getpid()}", processes.folder
    lammps(processes, address, "")
    with pytest.raises(InputError, match="change_box all triclinic"):
        generate([LARGE], f"socket://{address}", SHEARED, folder / "socket")
    lammps(processes, address, "change_box all triclinic")
    generate([LARGE], f"socket://{address}", SHEARED, folder / "socket")
    pairs = "ase.calculators.lj:LennardJones(epsilon=0.2, sigma=2.3, rc=5)"
    generate([LARGE], pairs, SHEARED, folder / "direct")
    ours, theirs = (read_dataset(folder / name).trajectories[0] for name in ("socket", "direct"))
    np.testing.assert_allclose(ours.momenta, theirs.momenta, atol=1e-5)
    np.testing.assert_allclose(ours.impulse, theirs.impulse, atol=1e-3)


def test_a_client_with_another_potential_is_sent_away(tmp_path, caplog):
    address, served = f"pool-mixed-{os.getpid()}", []
    counter = CallCounter(tmp_path / "calls")
    with Pool(f"socket://{address}", "cpu", 1, counter, trial=rattled(9)) as pool:
        pool.prepare()
        client(address, [], 99)
        pool.run([job(0)], lambda: None)
        client(address, served, 99, factor=1.1).join(60)
        found = pool.run([job(seed) for seed in range(4)], lambda: None)
    assert "from those of the first" in caplog.text
    np.testing.assert_allclose(found[3], EMT().get_forces(rattled(3)), atol=1e-6)


@pytest.mark.parametrize(("host", "bound"), [("", "127.0.0.1"), ("127.0.0.2:", "127.0.0.2")])
def test_a_port_is_on_loopback_unless_a_host_is_named(host, bound):
    with socket.create_server((bound, 0)) as free:
        port = free.getsockname()[1]
    with socket_server.serve(f"{host}{port}", 1.0, None, lambda: None):
        listening = [each for each in psutil.Process().net_connections() if each.status == "LISTEN"]
    assert [each.laddr.ip for each in listening if each.laddr.port == port] == [bound]
