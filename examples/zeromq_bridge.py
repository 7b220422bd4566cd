"""Join a station's radio port to a ZeroMQ socket, as GNU Radio and Techtile use.

    pip install pyzmq
    python examples/zeromq_bridge.py ws://localhost:8100/radios/2 tcp://127.0.0.1:5555

The radio connects a REQ socket. Each request has two frames: the block's number as 8 bytes,
little-endian, and the CSI [batch, heard streams, antennas] as complex64, which is GNU Radio's
`gr_complex`. The reply has two as well: the port's answer as JSON, without its array, and the
weights [batch, antennas, streams] as complex64, or no bytes if the station has none.

The run must yield weights. If the daemon has a token, put it into RZF_TOKEN.
"""

import json
import os
import sys

import httpx
import msgpack
import numpy as np
import zmq
from websockets.sync.client import connect

port_url, zeromq_address = sys.argv[1:]
token = os.environ.get("RZF_TOKEN")
headers = {"Authorization": f"Bearer {token}"} if token else {}
response = httpx.get("http" + port_url.removeprefix("ws"), headers=headers, trust_env=False)
if response.is_error:
    sys.exit(response.json()["detail"])
station = response.json()
shape = [station["batch"], len(station["heard"]), station["antennas"]]
patience_s = station["deadline_ms"] / 1e3 + 5  # the daemon answers by its deadline, or is dead

radio = zmq.Context().socket(zmq.REP)
radio.bind(zeromq_address)
with connect(port_url, additional_headers=headers, proxy=None, max_size=None) as port:
    print("listening on", radio.last_endpoint.decode(), flush=True)
    while True:
        number, csi = radio.recv_multipart()
        h = {"dtype": "<c8", "shape": shape, "data": csi}
        port.send(msgpack.packb({"block": int.from_bytes(number, "little"), "h": h}))

        answer = msgpack.unpackb(port.recv(patience_s))
        weights = answer.pop("weights", None)
        data = b""
        if weights:
            data = np.frombuffer(weights["data"], weights["dtype"]).astype("<c8").tobytes()
        radio.send_multipart([json.dumps(answer).encode(), data])
