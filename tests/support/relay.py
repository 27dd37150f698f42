"""A TCP relay on loopback, to stand between an app and its store and lose what a network loses."""

import socket
import threading
import time
from contextlib import suppress
from urllib.parse import urlsplit

LATE = 2.5  # seconds
FAULTS = ("late answer", "lost answer", "late request", "lost request")


class Relay:
    """`fail(text, fault)` strikes the next request that holds `text`.

    A fault is one of `FAULTS`, or "goes down": the answer is lost, and so is all else until `is_down` is cleared.
    """

    def __init__(self, url):
        self._target = urlsplit(url).port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = url.replace(f":{self._target}/", f":{self._listener.getsockname()[1]}/")
        self._traps = []
        self.struck, self.is_down = 0, False

    def fail(self, text, fault):
        self._traps.append((text.encode(), fault))

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        _close(self._listener)

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                server = socket.create_connection(("127.0.0.1", self._target))
                faults = []
                for pump in (self._requests, self._answers):
                    threading.Thread(
                        target=pump, args=(client, server, faults), daemon=True
                    ).start()

    def _requests(self, client, server, faults):
        with suppress(OSError):
            while (data := client.recv(1 << 20)) and not self.is_down:
                fault = self._fault_for(data)
                if fault == "lost request":
                    break
                if fault == "late request":
                    time.sleep(LATE)
                elif fault:
                    faults.append(fault)
                server.sendall(data)
        _close(client, server)

    def _answers(self, client, server, faults):
        with suppress(OSError):
            while data := server.recv(1 << 20):
                fault = faults.pop() if faults else None
                self.is_down |= fault == "goes down"
                if fault == "late answer":
                    time.sleep(LATE)
                elif fault:
                    break
                client.sendall(data)
        _close(client, server)

    def _fault_for(self, data):
        for text, fault in list(self._traps):
            if text in data.replace(b"\\", b""):  # however deeply its JSON is quoted
                self._traps.remove((text, fault))
                self.struck += 1
                return fault
        return None


def _close(*sockets):
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
        each.close()
