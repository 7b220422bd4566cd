"""The reference channels, which lie beside the checkout, with the options that read them."""

import json
import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
CHANNELS = SHARED / "channels"
SIONNA = [
    "uma_21bs8_42ue2",
    "umi_21bs4_63ue1",
    "umi_21bs8_21ue2",
    "rt_etoile_lamp_8bs8_16ue2",
    "rt_munich_lamp_16bs4_24ue1",
]
HARD = ["hotspot", "common_mean", "twin_users", "line_of_sight", "overloaded"]
OTHERS = {f"hard_{name}.npz": {"layout": "ue,ue_ant,bs,bs_ant"} for name in HARD} | {
    "cran_4rrh_30ue.mat": {
        "variable": "H_initial",
        "layout": "bs_ant,bs,ue",
        "conjugate": True,
        "beta": 1.0,
    },
    "ris_cellfree_5ap.mat": {
        "variable": "Hd_lk",
        "layout": "bs_ant,ue_ant,bs,ue",
        "conjugate": True,
        "tx_power_dbm": 0,
        "noise_dbm": -70,
    },
}

# Under .ci/run a missing folder is a failure, not a skip.
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir() and not os.environ.get("RZF_NO_SKIPS"),
    reason="the reference data is not beside the checkout",
)


def channel(name):
    """Return the path of a channel in `SIONNA` or `OTHERS`, and the options that read it."""
    if name in OTHERS:
        return CHANNELS / name, dict(OTHERS[name])
    about = json.loads((CHANNELS / f"{name}.json").read_text())
    return CHANNELS / f"{name}.npy", {
        "layout": "sionna-rt" if name.startswith("rt_") else "sionna",
        "tx_power_dbm": about["tx_power_dbm_per_bs"],
        "noise_dbm": about["noise_power_dbm"],
    }


TRACE = CHANNELS / "umi_trace_21bs4_42ue1.npy"
TRACE_OPTIONS = {
    "layout": "drop,ue,ue_ant,bs,bs_ant,time,subcarrier",
    "tx_power_dbm": 44,
    "noise_dbm": -91.99,
}
BOOK = SHARED / "book/book_small.mat"
BOOK_OPTIONS = {
    "layout": "cell-free-book",
    "stations": 16,
    "variable": "H",
    "t_variable": "R",
    "tx_power_dbm": 23.0103,
    "noise_dbm": 0,
    "beta": 0.01,
    "pilots": 5,
    "coherence_samples": 200,
}
