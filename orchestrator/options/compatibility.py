"""The one table of which options go together, for single runs and for studies.

A study is many runs: a comparison of schemes, a sweep over options, or a frontier, which searches
for the scheme and the options that deliver most over the user's cables.

The table's parts differ in what must be known to apply them, and in what follows:

    CONFLICTS       the options alone           refused when they are parsed
    SOURCE_TAKES    the channel's source        refused before the channel is drawn
    NOT_TAKEN       the scheme                  refused in a run, and left out in a study
    IMPOSSIBLE      the scheme and the channel  refused
    NO_EFFECT       the scheme                  accepted, and reported

`schemes.refusal` applies IMPOSSIBLE, and the functions at the end of this module apply the rest.
A release never refuses what an earlier one accepted, so a new row about options that are already
released goes in NO_EFFECT. This module loads no NumPy, so that `--help` is quick.

In each row, `o` is the options and `s` the scheme's `SchemeFacts`. A trace (`o.is_trace`) is a
channel file with an axis of time. It is unrelated to `o.trace`, which collects every round's x.
"""

from collections.abc import Callable
from typing import NamedTuple

from orchestrator.options.groups import (
    TOPOLOGIES,
    FileOptions,
    FlatOptions,
    ModelOptions,
    RadioOptions,
)
from orchestrator.presets import PRESETS


class SchemeFacts(NamedTuple):
    """What the table needs to know of a scheme, under a run's options."""

    name: str
    accepts: frozenset[str]  # the capabilities that its contract names, such as "damping"
    iterative: bool
    has_target: bool  # it aims at exact RZF, so that its error can be measured
    yields_weights: bool  # each station finds only the weights of the users that it serves
    sends_csi: bool  # it has messages of its own, apart from those of a power rule
    silent: bool  # neither it nor its power rule sends anything
    routed: bool  # it may add up terms over each user's stations
    refreshes_csi: bool  # its stations measure their own channels again before they transmit
    has_centre: bool
    counts_operations: bool
    may_set_powers: bool  # it sets its own by default, or is a plug-in, which is taken at its word


class ChannelFacts(NamedTuple):
    """What the table needs to know of the channel."""

    batch: int
    has_noise: bool
    zero_beta: bool  # beta, the regularizer of RZF, is 0 for at least one user


class Conflict(NamedTuple):
    """Options that are refused where `holds` is true."""

    holds: Callable[[FlatOptions], object]
    message: str


class NotTaken(NamedTuple):
    """An option that only some schemes take.

    Its refusal ends by suggesting the schemes that accept `capability`, if that is given.
    """

    options: tuple[str, ...]  # all go back to their defaults together
    holds: Callable[[FlatOptions, SchemeFacts], object]
    words: str  # how a message names the option
    capability: str | None
    refused: Callable[[SchemeFacts], bool] = lambda s: True  # or else it is only reported


class Impossible(NamedTuple):
    """Options that are refused for this scheme on this channel."""

    holds: Callable[[FlatOptions, SchemeFacts, ChannelFacts], object]
    message: str
    capability: str | None = None  # the refusal suggests the schemes that accept this


class NoEffect(NamedTuple):
    """Options that change nothing where `holds` is true."""

    options: tuple[str, ...]
    holds: Callable[[FlatOptions, SchemeFacts], object]
    reason: str


def _given(o: FlatOptions, *names: str) -> bool:
    return all(getattr(o, name) is not None for name in names)


def _has_file_estimate(o: FlatOptions) -> bool:
    return bool(o.estimate_variable or o.error_variable)


def _has_no_cable_rate(o: FlatOptions) -> bool:
    return o.backhaul == "ideal" and not (o.rate_mbps or o.links) and o.topology in TOPOLOGIES


def _only_one_of_tx_power_and_noise(o: FlatOptions) -> bool:
    if o.snr_db is not None:  # it sets the noise
        return False
    if o.positions and o.tx_power_dbm is None:  # the table of stations may have their powers
        return False
    return (o.tx_power_dbm is None) != (o.noise_dbm is None)


def _has_powers_in_dbm(o: FlatOptions) -> bool:
    if o.snr_db is not None:
        return bool(o.tx_power_dbm)
    return o.noise_dbm is not None


def _needs_pilots(name: str) -> Conflict:
    return Conflict(
        lambda o: o.changed(name) and not o.pilots,
        f"{name} needs --pilots; give the number of pilots, or leave it out",
    )


def _needs_a_mesh(name: str) -> Conflict:
    return Conflict(
        lambda o: getattr(o, name) and o.topology != "mesh",
        f"{name} does not work on shared cables; use --topology mesh",
    )


def _not_for_a_trace(name: str) -> Conflict:
    return Conflict(
        lambda o: o.is_trace and o.changed(name),
        f"a trace is the whole channel over time; leave {name} out",
    )


def _not_with_radios(name: str, reason: str) -> Conflict:
    return Conflict(
        lambda o: o.radios and o.changed(name),
        f"{name} does not work with radios, since {reason}; leave it out",
    )


def _needs_capability(name: str) -> NotTaken:
    return NotTaken((name,), lambda o, s: o.changed(name) and name not in s.accepts, name, name)


CONFLICTS = (
    # The source and the powers.
    Conflict(
        lambda o: not (o.model or o.channel or o.positions),
        "the run has no source; give a preset, a model, a channel or positions",
    ),
    Conflict(
        lambda o: o.model and (o.channel or o.positions),
        "give a preset or model, or files, not both",
    ),
    Conflict(
        lambda o: isinstance(o.symbols, int) and not 1 <= o.symbols <= 100_000,
        "symbols: give a count from 1 to 100000, or a file",
    ),
    Conflict(
        lambda o: o.user_positions and not o.positions,
        "user_positions needs a table of stations beside it; give that with --positions",
    ),
    Conflict(
        _only_one_of_tx_power_and_noise,
        "tx_power_dbm and noise_dbm go together; give both, or neither",
    ),
    Conflict(lambda o: _given(o, "noise", "noise_dbm"), "give noise or noise_dbm, not both"),
    Conflict(
        lambda o: _given(o, "snr_db", "noise") or _given(o, "snr_db", "noise_dbm"),
        "snr_db sets the noise; leave noise and noise_dbm out, or undo a scenario file's with none",
    ),
    Conflict(lambda o: _given(o, "aging", "speed_kmh"), "give aging or speed_kmh, not both"),
    Conflict(
        lambda o: o.daemons and (o.min_daemons or 0) > o.daemons,
        "min_daemons is above daemons, which is the most that a run takes; lower it",
    ),
    Conflict(
        lambda o: o.r_variable and not o.t_variable,
        "r_variable and t_variable go together; name T too",
    ),
    # Estimation.
    *map(_needs_pilots, ("pilot_power_dbm", "pilot_clusters", "coherence_samples", "predict")),
    Conflict(
        lambda o: o.pilots and o.coherence_samples and o.pilots >= o.coherence_samples,
        "the pilots fill the whole block; raise coherence_samples",
    ),
    Conflict(
        lambda o: o.pilot_power_dbm is not None and not _has_powers_in_dbm(o),
        "pilot_power_dbm needs tx_power_dbm and noise_dbm; give both, or leave it out",
    ),
    Conflict(
        lambda o: o.csi_error and (o.pilots or _has_file_estimate(o)),
        "csi_error stands in for pilots or a file's estimate; give only one",
    ),
    Conflict(
        lambda o: o.error_variable and o.pilots and not o.estimate_variable,
        "drawn estimates have their own error; leave error_variable out",
    ),
    Conflict(
        lambda o: _has_file_estimate(o) and (o.blocks > 1 or o.is_trace),
        "a file's estimate is of one block; for more, draw them with --pilots",
    ),
    Conflict(
        lambda o: o.serving and o.serving_variable, "give serving or serving_variable, not both"
    ),
    # Cables.
    Conflict(
        lambda o: o.changed("cable_order") and o.topology not in ("ring", "chain"),
        "cable_order is for --topology ring or chain; choose one, or leave it out",
    ),
    Conflict(
        lambda o: o.precoder_khz > 1e3 * o.bandwidth_mhz,
        "precoder_khz is wider than the carrier; lower it, or raise bandwidth_mhz",
    ),
    *map(_needs_a_mesh, ("lossy_ms", "loss", "jitter_ms")),
    # Time.
    Conflict(
        lambda o: o.age_ms is not None and o.speed_kmh is None and not o.is_trace,
        "age_ms needs --speed-kmh, since only a channel that moves can age",
    ),
    # Only a trace may have 0 blocks, which means all of its steps.
    Conflict(lambda o: not (o.blocks or o.is_trace), "blocks: must be greater than or equal to 1"),
    Conflict(
        lambda o: 0 < o.blocks <= o.warm_up_blocks,
        "warm_up_blocks leaves no block to rate; give more --blocks",
    ),
    *map(_not_for_a_trace, ("fading", "aging", "tau", "gains")),
    Conflict(
        lambda o: o.predict and o.speed_kmh is None,
        "predict needs --speed-kmh, for which its filter is made",
    ),
    Conflict(
        lambda o: o.predict and o.estimate_variable,
        "predict needs estimates that are drawn; leave estimate_variable out",
    ),
    Conflict(
        lambda o: o.fading == "jakes" and o.speed_kmh is None,
        "--fading jakes needs --speed-kmh, which sets its Doppler shift",
    ),
    # The method.
    Conflict(
        lambda o: o.unit_norm and not o.precoder, "unit_norm needs precoder mode (--precoder)"
    ),
    Conflict(
        lambda o: o.unit_norm and o.power not in (None, "common"),
        "unit_norm is a power rule of its own; leave power out",
    ),
    Conflict(
        lambda o: (o.deadline_ms or o.rates == "rounds") and not o.trace,
        "deadline_ms and rates = rounds need every round's x: leave trace on",
    ),
    Conflict(
        lambda o: o.changed("floor_step") and o.codec != "floor",
        "floor_step needs --codec floor; add that, or leave it out",
    ),
    # Radios.
    Conflict(
        lambda o: o.radios and not 1 <= (o.deadline_ms or 0) <= 3_600_000,
        "radios need --deadline-ms, from 1 to 3600000: the real time in which each is answered",
    ),
    _not_with_radios("transport", "stations then need a WebSocket's order of messages"),
    _not_with_radios("predict", "stations take their radios' CSI as it is"),
    _not_with_radios("layers", "a radio gives the CSI of each stream and no other"),
    _not_with_radios("recluster", "the clusters are those of the source"),
    _not_with_radios("whole_carrier", "their loads are measured, and not modelled"),
)

_SIZES = {"stations", "users", "station_antennas", "user_antennas"}
_DRAWN = {"preset", "model", "batch", "station_antennas", "user_antennas"}
_FADING = _DRAWN | {"correlation", "correlation_rho", "angular_spread_deg", "rician_k_db"}
_PATH_LOSS = _FADING | {
    "height_m",
    "gain_at_1m_db",
    "loss_per_decade_db",
    "shadowing_db",
    "horizon",
}
_MAP = {"positions", "user_positions"}

# The options of the model and of files that each kind of source takes.
SOURCE_TAKES = {
    "kronecker": _DRAWN | _SIZES,
    "hexagonal": _PATH_LOSS | {"users", "rings", "sectors", "wrap_around", "spacing_m"},
    "cell-free": _PATH_LOSS | _SIZES | {"wrap_around", "area_m"},
    "hall": _PATH_LOSS | _SIZES | {"area_m"},
    "line": _PATH_LOSS | _SIZES | {"wrap_around", "spacing_m"},
    "positions": _PATH_LOSS | _MAP | {"users"},
    "gains": _FADING | _MAP | {"channel", "gains", "layout", "variable", "select", "nan"},
    "channel": _SIZES | set(FileOptions.model_fields),
}

NOT_TAKEN = (
    *map(_needs_capability, ("damping", "rho", "covariances", "lossy_ms")),
    NotTaken(
        ("covariances",),
        lambda o, s: s.refreshes_csi and o.covariances == "previous",
        "covariances previous; it takes covariances live or statistics",
        None,
    ),
    NotTaken(
        ("codec", "floor_step"),
        lambda o, s: o.codec == "floor" and "floor" not in s.accepts,
        "the codec floor, which is for CSI",
        "floor",
        refused=lambda s: s.sends_csi,
    ),
    NotTaken(
        ("power",),
        lambda o, s: o.power == "own" and not s.may_set_powers,
        "--power own, since it sets no powers that could be kept; use --power stream",
        None,
    ),
)

IMPOSSIBLE = (
    Impossible(
        lambda o, s, channel: o.codec == "floor" and s.sends_csi and not channel.has_noise,
        "the codec floor rounds CSI at the noise; give powers, or a beta above 0",
    ),
    Impossible(
        lambda o, s, channel: o.bound == "hardening" and channel.batch < 2,
        "the hardening bound needs a mean over many draws; try --batch 100",
    ),
    Impossible(
        lambda o, s, channel: o.power == "max-min" and not channel.has_noise,
        "max-min power needs noise: give powers in dBm, or a beta above 0",
    ),
    Impossible(
        lambda o, s, channel: (
            o.power == "max-min" and s.refreshes_csi and o.moves and o.bound == "genie"
        ),
        "{scheme} has its weights only when it transmits, too late to agree on max-min powers for "
        "them; use --bound hardening, whose powers follow the batch's means",
    ),
    Impossible(
        lambda o, s, channel: o.unit_norm and s.yields_weights,
        "{scheme} does not work with unit_norm; use --power stream",
    ),
    Impossible(
        lambda o, s, channel: channel.zero_beta and "zero_beta" not in s.accepts,
        "{scheme} does not work with beta = 0",
        "zero_beta",
    ),
)

# The overhead also lowers the load of messages that carry symbols.
_RATES_ALONE = [name for name in RadioOptions.model_fields if name != "overhead"]

NO_EFFECT = (
    # The scheme.
    NoEffect(("rounds",), lambda o, s: not s.iterative, "on a scheme that does not iterate"),
    NoEffect(("tol",), lambda o, s: not s.has_target, "on a scheme that does not aim at RZF"),
    NoEffect(
        ("routing", "codec", "transport", "multicast", "share_every", "age_ms"),
        lambda o, s: s.silent,
        "on a scheme that sends no message",
    ),
    NoEffect(
        ("routing",), lambda o, s: not s.routed, "on a scheme that sends along a tree or a chain"
    ),
    # The channel.
    NoEffect(
        ("correlation_rho",),
        lambda o, s: o.correlation != "exponential",
        "without --correlation exponential",
    ),
    NoEffect(
        ("angular_spread_deg",),
        lambda o, s: "scattering" not in o.correlation,
        "without --correlation local-scattering",
    ),
    NoEffect(
        ("carrier_ghz",),
        lambda o, s: not o.speed_kmh,
        "without --speed-kmh: it sets the Doppler shift, and not the path loss",
    ),
    NoEffect(("modulation",), lambda o, s: isinstance(o.symbols, str), "on symbols that you give"),
    NoEffect(("pilot_power_dbm",), lambda o, s: o.estimate_variable, "on a file's own estimate"),
    # Time.
    NoEffect(("assumed_speed_kmh",), lambda o, s: not o.predict, "without --predict"),
    NoEffect(
        ("warm_start", "fading"),
        lambda o, s: o.blocks == 1 and not o.radios,
        "on a run of one block",
    ),
    # An aging of 1 affects even one block: the channel stands still, so CSI is shared less often.
    NoEffect(("aging",), lambda o, s: o.blocks == 1 and o.aging != 1, "on a run of one block"),
    NoEffect(
        ("recluster",),
        lambda o, s: not o.is_trace and (o.recluster or 0) >= o.blocks,
        "on a run that ends before it is due",
    ),
    NoEffect(("statistics_ms",), lambda o, s: o.tau, "beside --tau, which says the same"),
    NoEffect(("share_every",), lambda o, s: not o.whole_carrier, "without --whole-carrier"),
    # Cables and rates.
    NoEffect(
        ("multicast",), lambda o, s: o.topology == "mesh", "on a mesh, where no cable is shared"
    ),
    NoEffect(("rate_factor",), lambda o, s: _has_no_cable_rate(o), "on cables that have no rate"),
    NoEffect(
        ("backhaul",),
        lambda o, s: _given(o, "delay_ms", "rate_mbps"),
        "beside --delay-ms and --rate-mbps, which replace all of it",
    ),
    NoEffect(
        ("rate_cap", "delay_spread_ns", *_RATES_ALONE),
        lambda o, s: o.rates == "none",
        "with --rates none",
    ),
    NoEffect(
        ("survive", "warm_up_blocks", "age_ms", "tau", "gops", "centre_gops", "multicast", "trace"),
        lambda o, s: o.radios,
        "with --radios",
    ),
    # Computing.
    NoEffect(
        ("gops", "centre_gops", "energy"),
        lambda o, s: not s.counts_operations,
        "where the scheme's operations are not all counted",
    ),
    NoEffect(("centre_gops",), lambda o, s: not s.has_centre, "on a scheme that has no centre"),
    NoEffect(("energy",), lambda o, s: not o.whole_carrier, "without --whole-carrier"),
    NoEffect(("energy",), lambda o, s: o.rates == "none", "with --rates none"),
)

# `studies.frontier_search` applies these two. A frontier's runs have one coherence block each, and
# it decides itself in which rounds the users' rates are computed.
FRONTIER_REFUSES = (
    "blocks",
    "warm_up_blocks",
    "unit_norm",
    "rates",
    "trace",
    "save_messages",
    "radios",
)
FRONTIER_IGNORES = ("tol", "daemons", "min_daemons", "survive")


def first_conflict(options: FlatOptions) -> str | None:
    """Return why these options cannot go together, or None if they can."""
    for conflict in CONFLICTS:
        if conflict.holds(options):
            return conflict.message
    return None


def first_misfit_for_source(options: FlatOptions) -> str | None:
    """Return the refusal of an option that this kind of source would ignore, if there is one."""
    if options.model:
        kind: str = options.model
        source = f"the {kind} model"
    else:
        if options.gains:
            kind = "gains"
        elif options.channel:
            kind = "channel"
        else:
            kind = "positions"
        source = f"a {kind} file"
    for name in (*ModelOptions.model_fields, *FileOptions.model_fields):
        if name not in SOURCE_TAKES[kind] and options.changed(name):
            return f"{name} has no effect on {source}; leave it out"
    return None


def not_taken(options: FlatOptions, scheme: SchemeFacts) -> list[NotTaken]:
    """Return the rows of the given options that this scheme does not take."""
    return [row for row in NOT_TAKEN if row.holds(options, scheme)]


def without_effect(options: FlatOptions, scheme: SchemeFacts) -> dict[str, str]:
    """Return the reason for each of the user's options that changes nothing for this scheme."""
    reasons: dict[str, str] = {}
    for row in not_taken(options, scheme):
        reasons[row.options[0]] = "on a scheme that does not take it"
    for names, holds, reason in NO_EFFECT:
        for name in names:
            if is_users_choice(options, name) and holds(options, scheme):
                reasons.setdefault(name, reason)
    return reasons


def is_users_choice(options: FlatOptions, name: str) -> bool:
    """Return whether an option differs both from its default and from the preset's value."""
    preset = PRESETS.get(options.preset or "", {})
    # Some options turn one value into a list of one.
    if name in preset and getattr(options, name) in (preset[name], [preset[name]]):
        return False
    return options.changed(name)
