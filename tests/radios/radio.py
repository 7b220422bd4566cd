"""A radio, written from docs/radio-port.md. It imports nothing of ours."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import msgpack
import numpy as np
from websockets.sync.client import connect


def packed(fields):
    def array(value):
        return {"dtype": "<c16", "shape": value.shape, "data": value.astype("<c16").tobytes()}

    return msgpack.packb(fields, default=array)


def unpacked(body):
    def array(fields):
        if "dtype" not in fields:
            return fields
        return np.frombuffer(fields["data"], fields["dtype"]).reshape(fields["shape"])

    return msgpack.unpackb(body, object_hook=array)


def as_json(fields):
    return json.dumps(fields, default=lambda a: {"real": a.real.tolist(), "imag": a.imag.tolist()})


def from_json(body):
    def array(fields):
        if "real" not in fields:
            return fields
        return np.array(fields["real"]) + 1j * np.array(fields["imag"])

    return json.loads(body, object_hook=array)


class Radio:
    def __init__(self, station, url, token=None):
        self.station = station
        self.url = url
        self.headers = {"authorization": f"Bearer {token}"} if token else {}
        self.http = httpx.Client(
            base_url=url, headers=self.headers, timeout=60, trust_env=False, verify=False
        )
        self.wants = self.http.get(f"/radios/{station}").raise_for_status().json()

    def part_of(self, h, s=None):
        """Return its fields, from all CSI [batch, streams, stations, antennas] and all symbols."""
        heard = self.wants["heard"]
        fields = {"h": h[:, heard, self.station, : self.wants["antennas"]]}
        if self.wants["symbols"]:
            fields["s"] = s[:, heard]
        return fields

    def post(self, block, fields, as_text=False):
        path = f"/radios/{self.station}/blocks/{block}"
        if as_text:
            headers = {"content-type": "application/json"}
            return self.http.post(path, content=as_json(fields), headers=headers)
        headers = {"content-type": "application/msgpack"}
        return self.http.post(path, content=packed(fields), headers=headers)

    def ask(self, block, h, s=None, as_text=False):
        response = self.post(block, self.part_of(h, s), as_text).raise_for_status()
        return from_json(response.content) if as_text else unpacked(response.content)

    def websocket(self):
        url = f"ws{self.url.removeprefix('http')}/radios/{self.station}"
        return connect(url, additional_headers=self.headers, proxy=None)


def ask_all(radios, block, h, s=None, delays=None, **how):
    """Let these radios ask at once, or after their `delays`. Return the answers by station."""

    def ask(radio):
        time.sleep((delays or {}).get(radio.station, 0))
        return radio.station, radio.ask(block, h, s, **how)

    with ThreadPoolExecutor(len(radios)) as pool:
        return dict(pool.map(ask, radios))
