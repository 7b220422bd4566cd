"""Make `trace.npy` for the tutorial: 21 sectors, 42 walking users, and 64 steps of 1 ms.

It needs Sionna 2 (`pip install sionna-no-rt`), which the testbed itself does not.
"""

import numpy as np
import torch
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel
from sionna.phy.channel.tr38901 import PanelArray, UMi
from sionna.sys import gen_hexgrid_topology

CARRIER_HZ, METRES_A_SECOND = 3.5e9, 3 / 3.6
config.seed = 1

station = PanelArray(1, 4, "single", "V", "38.901", CARRIER_HZ)
user = PanelArray(1, 1, "single", "V", "omni", CARRIER_HZ)
model = UMi(CARRIER_HZ, "low", user, station, "downlink")
model.set_topology(
    *gen_hexgrid_topology(
        batch_size=1,
        num_rings=1,
        num_ut_per_sector=2,
        scenario="umi",
        indoor_probability=0,
        min_ut_velocity=METRES_A_SECOND,
        max_ut_velocity=METRES_A_SECOND,
    )
)
a, tau = model(num_time_samples=64, sampling_frequency=1e3)
h = cir_to_ofdm_channel(torch.zeros(1), a, tau, normalize=False)  # one subcarrier
np.save("trace.npy", h.cpu().numpy())  # drop, ue, ue_ant, bs, bs_ant, time, subcarrier
