"""Operations, watts and rates under a limit, beside a prototype's counts by hand.

Four of the prototype's rates are not met, and in each the prototype is the rougher.

- `gram`, at both speeds. The prototype timed the mean station. The root of the tree works three
  times as much on a precoder, and all wait for it.
- `cluster` at 10 km/h. The prototype left out prediction. With it, sharing in every third block
  takes 180.2 GOPS, so it must be every fourth.
- `bp` at 10 km/h. A mean that includes the warm start's first blocks comes near the prototype's
  figure. Here those blocks are left out.

The first two are checked below, by giving our runs the prototype's own times.
"""

from typing import Any

from benchmarks.measuring import say
from orchestrator import Testbed

MESH = {"backhaul": "fronthaul", "whole_carrier": True}
ALL_LINKS = {"strongest": 19, "power": "stream", "codec": "bfp9"}
CENTRAL = ALL_LINKS | {"algorithm": "central", "precoder": True}
CLUSTER = ALL_LINKS | {"algorithm": "cluster", "routing": "anchor"}
GRAM = ALL_LINKS | {"algorithm": "gram", "precoder": True, "codec": "bfp12"}
BP = ALL_LINKS | {"algorithm": "bp", "routing": "anchor", "tol": 0}
WARM = {"precoder": True, "rounds": 1, "warm_start": True, "warm_up_blocks": 16, "blocks": 17}
# A scheme, its options, and the prototype's GOPS of the centre, of the mean station, and watts.
COUNTS: tuple[tuple[str, dict[str, Any], tuple[int, int, int]], ...] = (
    ("l-mmse, 1 station", {"algorithm": "l-mmse", "strongest": 1}, (0, 7, 2060)),
    ("central, precoder", CENTRAL, (765, 77, 3070)),
    ("central, symbols", CENTRAL | {"precoder": False}, (2220, 0, 3320)),
    ("cluster", CLUSTER, (0, 376, 5740)),
    ("gram, precoder", GRAM, (0, 215, 4080)),
    ("bp, symbols, 8 rounds", BP | {"rounds": 8}, (0, 1590, 17600)),
    ("bp, one warm round", BP | WARM, (0, 135, 3060)),
)
# A scheme, its options, and the prototype's Mbit/s at 3 and at 10 km/h, with 180 GOPS a node.
RATES: tuple[tuple[str, dict[str, Any], tuple[int, int]], ...] = (
    ("central", CENTRAL, (7070, 4310)),
    ("cluster", CLUSTER, (7550, 5620)),
    ("gram", GRAM, (7800, 6560)),
    ("bp, one warm round", BP | WARM, (7100, 5020)),
    ("l-mmse, 5 stations", {"algorithm": "l-mmse", "strongest": 5}, (3510, 3480)),
)
# A scheme, its options, the prototype's added ms and blocks per sharing, and its Mbit/s at 10 km/h.
PROTOTYPE_TIMES = (("gram", GRAM, 1.4, 2, 6560), ("cluster", CLUSTER, 2.9, 3, 5620))
MOST_BLOCKS_PER_SHARING = 20


def compare_counts(testbed: Testbed) -> None:
    for name, options, expected in COUNTS:
        result = testbed.run("cellular-nr", **MESH, **options)
        stations = result.computing["station_gops"]
        centre_gops = result.computing["centre_gops"]
        found = centre_gops, sum(stations) / len(stations), result.carrier["watts"]
        print(
            f"{name}: centre {centre_gops:,.0f} GOPS, mean station {found[1]:,.1f}, "
            f"busiest {max(stations):,.1f}, {found[2]:,.0f} W"
        )
        pairs = zip(found, expected, strict=True)
        worst = max(abs(ours - theirs) / max(theirs, 1) for ours, theirs in pairs)
        say("  the most that one differs from the prototype", worst, at_most=1 / 3)


def compare_rates(testbed: Testbed) -> None:
    limited = MESH | {"gops": 180, "centre_gops": 180, "predict": 16, "batch": 4}
    for name, options, expected_mbps in RATES:
        for speed_kmh, expected in zip((3, 10), expected_mbps, strict=True):
            # CSI is shared as often as the processors allow.
            for blocks in range(1, MOST_BLOCKS_PER_SHARING + 1):
                changes = {"speed_kmh": speed_kmh, "share_every": blocks}
                carrier = testbed.run("cellular-nr", **limited, **options, **changes).carrier
                if carrier["fits"]:
                    break
            print(
                f"{name} at {speed_kmh} km/h: {carrier['delivered_mbps']:,.0f} Mbit/s, "
                f"shared every {blocks}, ready after {carrier['delay_ms']:.2f} ms"
            )
            difference = abs(carrier["delivered_mbps"] / expected - 1)
            say("  its difference from the prototype", difference, at_most=0.05)


def compare_at_the_prototypes_times(testbed: Testbed) -> None:
    common = MESH | {"predict": 16, "batch": 4, "speed_kmh": 10}
    for name, options, added_ms, blocks, expected in PROTOTYPE_TIMES:
        cable_ms = testbed.run("cellular-nr", **common, **options).carrier["delay_ms"]
        times = {"age_ms": cable_ms + added_ms, "share_every": blocks}
        carrier = testbed.run("cellular-nr", **common, **options, **times).carrier
        difference = abs(carrier["delivered_mbps"] / expected - 1)
        say(f"{name} with the prototype's times, its difference", difference, at_most=0.05)


def computing() -> None:
    with Testbed("inprocess") as testbed:
        compare_counts(testbed)
        compare_rates(testbed)
        compare_at_the_prototypes_times(testbed)
