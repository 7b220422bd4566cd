"""Compare the trained allocator with WMMSE and RZF, against the SNR and on a backhaul."""

from train import NETWORK

from orchestrator import frontier, sweep

learned = ("allocator.py:Allocator", {"weights": "weights.npz", "name": "Learned"})
schemes = [
    learned,
    ("wmmse", {"name": "WMMSE"}),
    ("central", {"power": "stream", "name": "RZF"}),
    ("l-mmse", {"name": "Local MMSE"}),
]
options = NETWORK | {"receiver": "joint"}

curves = sweep("line", {"snr_db": [0, 10, 20, 30]}, algorithm=schemes, out="out/snr", **options)
print(curves)
curves.plot("sum_rate", save="rate-against-snr.pdf")

# Options that are given are not searched, which keeps this search short.
fixed = {"strongest": 4, "layers": 2, "codec": "bfp9", "batch": 8}
cables = {"topology": "star", "backhaul": "fronthaul", "snr_db": 20}
print(frontier("line", schemes=schemes, out="out/frontier", **options | fixed | cables))
