"""TCP relays in front of local daemons. They count bytes, and can misbehave."""

import asyncio
import contextlib
import random
import socket
import threading
import time

from orchestrator.fleet.providers import LocalProvider


class RelayedProvider(LocalProvider):
    """Neighbours reach each daemon through a relay. Control traffic goes straight to it."""

    def __init__(self):
        super().__init__()
        self.count = 0  # the bytes that have passed the relays
        self.fault = None  # "duplicate", "stale" or "reorder", for WebSocket frames
        self.faults_made = 0
        self.cut_off = set()  # URLs of daemons whose incoming connections carry nothing
        self.random = random.Random(0)
        self._relays = {}
        self._writers = set()
        self._tasks = set()

    async def _probe(self, url, timeout):
        if url not in self._relays:
            self._relays[url] = await asyncio.start_server(
                lambda *ends: self._connect(url, *ends), "127.0.0.1", 0
            )
        port = self._relays[url].sockets[0].getsockname()[1]
        return await super()._probe(url, timeout) | {"backhaul_url": f"http://127.0.0.1:{port}"}

    def reset(self):
        """Break every connection between neighbours, as a TCP reset does."""
        for writer in self._writers:
            writer.transport.abort()

    async def close(self):
        await super().close()
        for relay in self._relays.values():
            relay.close()
        self.reset()
        await asyncio.gather(*self._tasks)

    async def _connect(self, url, reader, writer):
        self._tasks.add(asyncio.current_task())
        writers = {writer}
        with contextlib.suppress(OSError):
            port = int(url.rpartition(":")[2])
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
            writers.add(far_writer)
            self._writers |= writers
            await asyncio.gather(
                self._pump(url, reader, far_writer), self._pump(url, far_reader, writer)
            )
        self._writers -= writers
        for each in writers:
            each.transport.abort()

    async def _pump(self, url, reader, writer):
        """Pass on one direction of a connection: its HTTP head, and then frames or plain bytes."""

        def write(data):
            if url not in self.cut_off and not writer.is_closing():
                writer.write(data)

        with contextlib.suppress(OSError, asyncio.IncompleteReadError):
            head = await reader.readuntil(b"\r\n\r\n")
            self.count += len(head)
            write(head)
            seen = []
            while b"websocket" in head.lower():
                frame = await _frame(reader)
                seen.append(frame)
                self.count += len(frame)
                fault = self.fault if self.random.random() < 0.3 else None
                self.faults_made += bool(fault)
                if fault == "reorder":
                    asyncio.get_running_loop().call_later(0.02, write, frame)
                    continue
                write(frame)
                if fault == "duplicate":
                    write(frame)
                elif fault == "stale":
                    write(self.random.choice(seen))
            while data := await reader.read(1 << 16):
                self.count += len(data)
                write(data)
        writer.close()


class Cable:
    """A TCP relay in threads, at `url`, to the server at `far_url`. It can be cut, or be slow."""

    def __init__(self, far_url):
        self.whole = threading.Event()  # clear it to cut the cable
        self.whole.set()
        self.pause_s = 0.0  # before each 1,000 bytes
        self._far_port = int(far_url.rpartition(":")[2])
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = [self._listener]
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self.whole.set()
        for each in self._sockets:
            with each, contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                far = socket.create_connection(("127.0.0.1", self._far_port))
                self._sockets += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, goal):
        with contextlib.suppress(OSError):
            goal.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1000):
                self.whole.wait()
                time.sleep(self.pause_s)
                goal.sendall(data)
            goal.shutdown(socket.SHUT_WR)


async def _frame(reader):
    """Read one whole WebSocket frame, as RFC 6455 lays it out."""
    head = await reader.readexactly(2)
    size = head[1] & 0x7F
    extended_size = await reader.readexactly({126: 2, 127: 8}.get(size, 0))
    if extended_size:
        size = int.from_bytes(extended_size)
    if head[1] & 0x80:
        size += 4  # a masking key comes before the payload
    return head + extended_size + await reader.readexactly(size)
