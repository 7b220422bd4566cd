"""The ways of cooperating that a frontier tries."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from bsnode import algorithms
from orchestrator.api.entrants import Entrant, entrant
from orchestrator.scenario.network import Scenario
from orchestrator.scoring.response import EXACT_UP_TO
from orchestrator.spec import Spec

Options = dict[str, Any]
SEARCHED = ("strongest", "routing", "codec", "power", "precoder", "rounds")  # unless they are given
PAPERS = ("bp", "amp", "ccoi")
THOROUGH_UP_TO = 8  # stations; up to here, every size, power rule and kind of codec is tried
SIZES = (1, 2, 3, 4, 5, 7, 10, 14, 20)
ROUNDS = 24
_ROUTINGS = ("anchor", "direct")


def candidates(spec: Spec, scenario: Scenario, given: Options, own: list[Entrant]) -> list[Entrant]:
    """Each has what differs from the user's options. Its label is that of its scheme."""
    fixed = {name: getattr(spec, name) for name in SEARCHED if name in given}
    distinct = {}
    for scheme, found in _grid(spec, scenario, own):
        contract, options = algorithms.declared(scheme.algorithm), found | fixed
        rounds_csi = contract.pattern == "nobody" or "floor" in contract.accepts
        if options.get("codec") == "floor" and not rounds_csi:
            options["codec"] = found["codec"]
        options |= scheme.options
        if options.get("codec") != "floor" or "floor_step" in given:
            options.pop("floor_step", None)
        distinct[scheme.label, repr(sorted(options.items()))] = scheme._replace(options=options)
    return list(distinct.values())


def _grid(spec: Spec, scenario: Scenario, own: list[Entrant]) -> Iterator[tuple[Entrant, Options]]:
    network = scenario.network
    heard, small = int(np.bincount(network.ue).max()), network.streams <= EXACT_UP_TO
    thorough = network.stations <= THOROUGH_UP_TO
    sizes = (
        list(range(1, heard + 1))
        if thorough
        else [n for n in SIZES if n < heard and (small or n <= 7)]
    )
    whole = [heard] if small and not thorough else []  # every link: affordable at a centre alone

    def each(**axes: Any) -> Iterator[tuple[Entrant, Options]]:
        for values in product(*axes.values()):
            options = dict(zip(axes, values, strict=True))
            if isinstance(step := options.get("codec"), float):
                options |= {"codec": "floor", "floor_step": step}
            yield entrant(options.pop("algorithm")), options

    own_clusters: list[Any] = [None] * spec.pilot_clusters
    sizes, few = (
        [*own_clusters, *sizes],
        [*own_clusters, *(sizes if thorough else sizes[1::2][:3] or sizes)],
    )
    powers = ["stream", "fractional", "common"] if thorough else ["stream"]
    floors = [0.25, 1.0, 4.0, 16.0]
    sent_once = [*floors, "complex64", "bfp6", "bfp9"] if thorough else floors
    yield from each(
        algorithm=["l-mmse", "lp-mmse", "mr"], strongest=sizes + whole, power=["fractional"]
    )
    yield from each(
        algorithm=["central"],
        strongest=sizes + whole,
        codec=[0.0625, *floors, "complex64", "bfp6", "bfp9", "bfp12"],
        precoder=[True, False] if small else [False],
        power=powers,
    )
    centric = ["cluster", "p-mmse"] if thorough or spec.pilots else ["cluster"]
    yield from each(
        algorithm=centric,
        strongest=sizes + whole * (heard <= SIZES[-1]),
        routing=_ROUTINGS,
        codec=sent_once,
        power=powers,
    )
    yield from each(
        algorithm=["team"],
        strongest=few,
        routing=["anchor"],
        covariances=["statistics"],
        codec=["complex64"],
    )
    if spec.speed_kmh:
        yield from each(
            algorithm=["team"],
            strongest=sizes if thorough else sizes[1:] or sizes,
            routing=_ROUTINGS,
            codec=sent_once if thorough else floors[:3],
        )
    few += whole * (heard <= SIZES[-1])
    codecs = ["delta4", "delta2", "complex64"] if thorough else ["delta4"]
    iterating = {"strongest": few, "power": ["stream"], "rounds": [ROUNDS], "tol": [0]}
    yield from each(
        algorithm=["auto", *PAPERS],
        routing=_ROUTINGS,
        codec=codecs,
        precoder=[small],
        **iterating,
    )
    yield from each(
        algorithm=["auto"],
        routing=["anchor"],
        codec=["delta2", "delta4"],
        precoder=[small, False],
        **iterating,
    )
    for scheme in own:  # what is worth trying follows from its contract
        contract = algorithms.declared(scheme.algorithm)
        axes: dict[str, Any] = {"strongest": few if contract.iterative else sizes + whole}
        axes["power"] = list(dict.fromkeys([contract.power, "stream"]))
        if contract.pattern != "nobody":
            once = [*floors * ("floor" in contract.accepts), "complex64", "bfp9"]
            axes["codec"] = codecs if contract.iterative else once
        if contract.pattern == "users":
            axes["routing"] = list(_ROUTINGS)
        if contract.output == "symbols":
            axes["precoder"] = [small, False]
        yield from each(algorithm=[scheme], **(iterating if contract.iterative else {}) | axes)
    if thorough:
        yield from each(
            algorithm=["auto", *PAPERS],
            routing=_ROUTINGS,
            codec=["delta4", "complex64"],
            precoder=[False],
            **iterating,
        )
