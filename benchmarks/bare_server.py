"""The central server that labs use today: all radios send it their CSI, and get their weights.

It is as lean as Python allows: raw TCP, arrays with no envelope, and NumPy's RZF.
"""

import socket

import numpy as np

STATIONS = 4
BATCH = 12
STREAMS = 8
ANTENNAS = 4
BETA = 0.01
CSI_BYTES = 16 * BATCH * STREAMS * ANTENNAS


def serve() -> None:
    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    radios = [listener.accept()[0] for _ in range(STATIONS)]
    for radio in radios:
        radio.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while True:
        parts = [radio.recv(CSI_BYTES, socket.MSG_WAITALL) for radio in radios]
        if not all(parts):
            return
        shape = BATCH, STREAMS, ANTENNAS
        h = np.concatenate([np.frombuffer(part, complex).reshape(shape) for part in parts], 2)
        adjoint = h.conj().swapaxes(1, 2)
        w = adjoint @ np.linalg.inv(h @ adjoint + BETA * np.eye(STREAMS))
        by_station = np.split(w, STATIONS, axis=1)
        alpha = (BATCH / max(np.vdot(rows, rows).real for rows in by_station)) ** 0.5
        for radio, rows in zip(radios, by_station, strict=True):
            radio.sendall((alpha * rows).tobytes())


if __name__ == "__main__":
    serve()
