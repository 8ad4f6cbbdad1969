"""A driver counts from the moment at which it connects, long before i-PI lists it."""

import socket
import threading

from ipi.interfaces.sockets import InterfaceSocket

from ipi_symplectic.motion import watch


def test_a_client_that_waits_or_is_being_greeted_is_there(processes):
    interface = InterfaceSocket("busy", mode="unix", sockets_prefix=processes.prefix)
    interface.open()
    watch.Listener(interface)
    assert not watch.has_client(interface)
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(processes.prefix + "busy")
        assert watch.has_client(interface)
        greeting = threading.Thread(target=interface.pool_update)
        greeting.start()
        assert client.recv(12).strip() == b"STATUS"
        assert watch.has_client(interface) and not interface.clients
        client.sendall(b"READY".ljust(12))
        greeting.join()
        assert watch.has_client(interface) and interface.clients
        interface.close()
