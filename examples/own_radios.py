"""Act as all radios of a run for one block: give each station its CSI, and get its weights.

    python examples/own_radios.py http://localhost:8000/runs/RUN

The run must yield weights. If the server has a token, put it into RZF_TOKEN.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np

if len(sys.argv) != 2:
    sys.exit(__doc__)
token = os.environ.get("RZF_TOKEN")
headers = {"Authorization": f"Bearer {token}"} if token else {}
client = httpx.Client(headers=headers, timeout=60, trust_env=False)

ports = client.get(f"{sys.argv[1]}/radios").raise_for_status().json()
urls = [f"{port['url']}/radios/{port['station']}" for port in ports]
stations = [client.get(url).raise_for_status().json() for url in urls]
block = 1 + max(station["last_block"] or 0 for station in stations)


def measure(station):
    """Return a station's CSI [batch, heard streams, antennas]. A real radio would measure it."""
    shape = (station["batch"], len(station["heard"]), station["antennas"])
    real, imag = np.random.default_rng().normal(size=(2, *shape))
    return real + 1j * imag


def ask_for_weights(url, h):
    body = {"h": {"real": h.real.tolist(), "imag": h.imag.tolist()}}
    return client.post(f"{url}/blocks/{block}", json=body).raise_for_status().json()


# Each station needs the others' CSI to answer, so all must be asked at once.
channels = [measure(station) for station in stations]
with ThreadPoolExecutor(len(urls)) as pool:
    answers = list(pool.map(ask_for_weights, urls, channels))

for url, answer in zip(urls, answers, strict=True):
    if answer["status"] != "done" or answer["stale"]:
        cause = answer.get("detail") or "give the run a longer deadline"
        sys.exit(f"{url} has no weights for this block's CSI: {cause}")
    weights = np.array(answer["weights"]["real"]) + 1j * np.array(answer["weights"]["imag"])
    power = (abs(weights) ** 2).sum((1, 2)).mean()
    print(f"{url}: weights {weights.shape}, with the power {power:.3f}")
