"""A run's options as small frozen values, one for each part of the program.

`settings_of` makes them once. Below the runs, no module sees the flat options.
"""

import math
from dataclasses import dataclass
from typing import Literal, TypeVar

from pydantic import BaseModel

from bsnode.options import Method
from orchestrator.options.groups import (
    BackhaulOptions,
    FileOptions,
    FlatOptions,
    ModelOptions,
    PilotOptions,
    PowerModel,
    RadioOptions,
    SignalOptions,
    TimeOptions,
)

Group = TypeVar("Group", bound=BaseModel)


class ReadOptions(FileOptions):
    """How a channel file is read, with the sizes that split an axis of all antennas."""

    stations: int | None = None
    users: int | None = None
    station_antennas: list[int] | None = None
    user_antennas: list[int] | None = None


@dataclass(frozen=True)
class WorldSettings:
    """All that decides the network, its channels and its symbols."""

    files: ReadOptions
    model: ModelOptions
    signals: SignalOptions
    pilots: PilotOptions
    time: TimeOptions


@dataclass(frozen=True)
class CableSettings:
    """The cables, and how much of them may be used."""

    backhaul: BackhaulOptions
    topology: str
    by_position: bool  # a ring or a chain follows a short path through the positions
    multicast: bool
    budget_mbps: float | None
    seed: int
    spoken_of: bool  # the user gave an option of cables or a carrier, and so cares for Mbit/s


@dataclass(frozen=True)
class CarrierSettings:
    """The carrier for which a run's few channels and symbols stand."""

    bandwidth_mhz: float
    precoder_khz: float
    samples: float  # the data samples that one precoder serves in one block
    delay_spread_ns: float

    @property
    def precoders(self) -> float:
        """Return how many precoders lie side by side on the carrier."""
        return 1e3 * self.bandwidth_mhz / self.precoder_khz


@dataclass(frozen=True)
class TimeSettings:
    """How blocks follow one another, and what changes between them."""

    blocks: int  # as planned; an open run may be given more
    warm_up_blocks: int  # the first blocks, which count in no rate and no mean load
    block_s: float
    whole_carrier: bool  # times are a whole carrier's, and a precoder is used for a while
    share_every: int  # 1 unless `whole_carrier`
    statistics_blocks: float  # the number of blocks for which the statistics hold
    tau: int | None  # the statistics are drawn anew every so many blocks
    recluster: int | None  # the clusters are chosen anew every so many blocks
    fixed_age_s: float | None  # the age of shared CSI, in place of the modelled delay
    deadline_ms: float | None
    predicts: bool  # stations predict their channels from earlier estimates
    moves: bool  # CSI ages while messages travel
    reports_age: bool  # the channel moves, or was given a speed of 0
    static: bool  # every block has the same channel
    is_trace: bool  # a file gives the channel of each block
    continuous: bool  # one channel runs through all blocks: a trace, or Jakes' waves

    @property
    def stands_for_longer(self) -> bool:
        """Return whether this is a run of one block, which stands for a long one."""
        return self.blocks == 1 and not self.is_trace

    @property
    def blocks_per_sharing(self) -> float:
        """Return for how many blocks shared CSI serves in a long run, on average."""
        if self.static:
            return self.statistics_blocks
        if self.tau:  # new statistics bring new CSI, whether or not it is due
            return self.tau / math.ceil(self.tau / self.share_every)
        return self.share_every


@dataclass(frozen=True)
class ReceiverSettings:
    """What users know of their channel, and what they make of an SINR."""

    bound: Literal["genie", "hardening"]
    rate_cap: float | None
    kind: Literal["antenna", "mmse", "joint"]
    gap: float  # the distance from Shannon's limit, as a ratio of powers
    prelog: float  # the share of the samples that carry data


@dataclass(frozen=True)
class ComputingSettings:
    """The processors' limits, which are infinite unless given, and the network's power draw."""

    station_gops: float
    centre_gops: float
    power_model: PowerModel

    @property
    def is_limited(self) -> bool:
        """Return whether any processor has a limit, and so takes time."""
        return min(self.station_gops, self.centre_gops) < math.inf


@dataclass(frozen=True)
class Settings:
    """The values for all parts of a run."""

    world: WorldSettings
    method: Method
    cables: CableSettings
    carrier: CarrierSettings
    time: TimeSettings
    radio: RadioOptions
    receiver: ReceiverSettings
    computing: ComputingSettings
    rates: Literal["last", "rounds", "none"]


def group_of(group: type[Group], options: FlatOptions) -> Group:
    """Return one group of the flat options as a value of its own, with no second validation."""
    return group.model_construct(**{name: getattr(options, name) for name in group.model_fields})


def world_settings_of(options: FlatOptions) -> WorldSettings:
    """Return the options that decide the world, which need no scheme."""
    return WorldSettings(
        files=group_of(ReadOptions, options),
        model=group_of(ModelOptions, options),
        signals=group_of(SignalOptions, options),
        pilots=group_of(PilotOptions, options),
        time=group_of(TimeOptions, options),
    )


def settings_of(options: FlatOptions) -> Settings:
    """Return the values for all parts. For a trace, `options.blocks` must have been filled in."""
    world = world_settings_of(options)
    return Settings(
        world=world,
        method=group_of(Method, options),
        cables=CableSettings(
            backhaul=group_of(BackhaulOptions, options),
            topology=options.topology,
            by_position=options.cable_order == "path",
            multicast=options.multicast,
            budget_mbps=options.budget_mbps,
            seed=options.seed,
            spoken_of=options.speaks_of_cables,
        ),
        carrier=CarrierSettings(
            bandwidth_mhz=options.bandwidth_mhz,
            precoder_khz=options.precoder_khz,
            samples=options.precoder_khz * options.block_ms * options.data_share,
            delay_spread_ns=options.delay_spread_ns,
        ),
        time=_time_settings_of(options),
        radio=group_of(RadioOptions, options),
        receiver=ReceiverSettings(
            bound=options.bound,
            rate_cap=options.rate_cap,
            kind=options.receiver,
            gap=10 ** (options.gap_db / 10),
            prelog=options.data_share,
        ),
        computing=ComputingSettings(
            station_gops=options.gops or math.inf,
            centre_gops=options.centre_gops or math.inf,
            power_model=options.energy,
        ),
        rates=options.rates,
    )


def _time_settings_of(options: FlatOptions) -> TimeSettings:
    continuous = options.is_trace or (options.fading == "jakes" and options.blocks > 1)
    stands_still = options.aging == 1 or options.speed_kmh == 0
    fixed_age_s = None
    if options.age_ms is not None:
        fixed_age_s = options.age_ms / 1e3
    return TimeSettings(
        blocks=options.blocks,
        warm_up_blocks=options.warm_up_blocks,
        block_s=options.block_ms / 1e3,
        whole_carrier=options.whole_carrier,
        share_every=options.share_every if options.whole_carrier else 1,
        statistics_blocks=options.tau or options.statistics_ms / options.block_ms,
        tau=options.tau,
        recluster=options.recluster,
        fixed_age_s=fixed_age_s,
        deadline_ms=None if options.radios else options.deadline_ms,  # theirs is in real time
        predicts=bool(options.predict),
        moves=options.moves,
        reports_age=options.moves or options.speed_kmh is not None,
        # Jakes' waves are estimated anew in each block, even at a speed of 0.
        static=stands_still and not (options.is_trace or options.fading == "jakes"),
        is_trace=options.is_trace,
        continuous=continuous,
    )
