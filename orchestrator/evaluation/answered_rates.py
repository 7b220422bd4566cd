"""The users' rates from what radios were answered in one block, on the CSI that they gave for it.

That CSI is taken as the true channel. A station whose radio did not ask, or got no weights,
transmits nothing. The answers have their powers already, so no rule scales them here.
"""

from dataclasses import replace

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.radio_reports import BlockArrays
from orchestrator.evaluation import response
from orchestrator.evaluation.downlink import Downlink, Precoding
from orchestrator.evaluation.probing import MIN_SYMBOLS_TO_FIT
from orchestrator.options.settings import Settings
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import Rate
from orchestrator.world.scenario import Scenario
from orchestrator.world.true_channel import DrawnChannel, UsageWindow

UNHEARD_LINKS = (
    "radios give no CSI of the links outside the clusters, whose interference is left out"
)
FITTED_GAINS = "each receiver's gain is fitted to the block's symbols"


def why_no_rate(source: Scenario, plan: Plan) -> str | None:
    """Return a sentence on why no block of this run can be scored, or None if they can."""
    if source.noise is None:
        return "No block gets a rate, which needs noise: give powers in dBm, or a beta above 0."
    if plan.contract.output == "symbols" and source.s.shape[2] < MIN_SYMBOLS_TO_FIT:
        return (
            "No block gets a rate, since a few precoded symbols do not show it. Give --precoder, "
            f"or --symbols {MIN_SYMBOLS_TO_FIT} or more."
        )
    return None


def answered_rate(
    source: Scenario, plan: Plan, settings: Settings, stations: list[BlockArrays]
) -> Rate | None:
    """Return the rate of a block, from the arrays of the stations whose radios asked for it."""
    h = _channel_by_link(source, stations)
    channel = DrawnChannel(source.network, h, source.channel.ageing, estimate=h)
    scenario = replace(source, channel=channel, known=h)
    downlink = Downlink(scenario, plan.power_rule, settings, stations[0].block)
    at_once = UsageWindow()
    samples = downlink.samples(at_once)
    assert samples  # only a trace can end

    doubts = []
    if "heard" not in plan.contract.needs and not source.serving.all():
        doubts.append(UNHEARD_LINKS)
    if plan.contract.output == "symbols":
        doubts.append(FITTED_GAINS)
        x, s = _signals(source, stations)
        effect = response.fitted(samples.basis, x, s)
    else:
        effect = response.of_precoder(samples.basis, _precoder(source, stations))

    rates = downlink.rates(Precoding(effect, tuple(doubts), alpha=1.0), samples, at_once)
    if rates is None:
        return None
    rates.figures.pop("ageing", None)  # the real age of the CSI is not known here
    return rates.figures


def _channel_by_link(source: Scenario, stations: list[BlockArrays]) -> Array:
    """Return the radios' CSI as [batch, links, M, N], with zeros where none gave any."""
    network = source.network
    h = np.zeros(source.h.shape, complex)
    for arrays in stations:
        users = np.searchsorted(network.user_starts, arrays.streams, "right") - 1
        links = network.links_of(users, np.full(len(users), arrays.station))
        user_antennas = arrays.streams - network.user_starts[users]
        h[:, links, user_antennas, : arrays.h.shape[2]] = arrays.h
    return h


def _precoder(source: Scenario, stations: list[BlockArrays]) -> Array:
    """Return the answered weights as one matrix [batch, antennas, streams]."""
    network = source.network
    precoder = np.zeros((len(source.h), network.antennas, network.streams), complex)
    for arrays in stations:
        if arrays.output is not None:
            rows = network.antenna_rows([arrays.station])
            precoder[:, rows[:, None], arrays.columns] = arrays.output
    return precoder


def _signals(source: Scenario, stations: list[BlockArrays]) -> tuple[Array, Array]:
    """Return the answered x [batch, antennas, symbols], and the symbols that it is for."""
    network = source.network
    batch, _, symbols = source.s.shape
    x = np.zeros((batch, network.antennas, symbols), complex)
    s = np.zeros(source.s.shape, complex)
    for arrays in stations:
        s[:, arrays.streams] = arrays.s
        if arrays.output is not None:
            x[:, network.antenna_rows([arrays.station])] = arrays.output
    return x, s
