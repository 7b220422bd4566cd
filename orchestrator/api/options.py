"""The keywords of a run, for an editor to complete. A test keeps them the same as `Spec`'s."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, TypedDict


class Options(TypedDict, total=False):
    """The flags of `rzf run`, with underscores. `rzf run --help` explains each of them."""

    # How the stations compute and talk.
    algorithm: str | type | Sequence[Any]
    power: Literal["common", "stream", "fractional", "max-min", "own"] | None
    params: dict[str, Any]
    damping: float
    rho: float | None
    covariances: Literal["live", "statistics", "previous"]
    rounds: int
    tol: float
    routing: Literal["direct", "anchor"]
    codec: str
    floor_step: float
    transport: Literal["websocket", "http"]
    precoder: bool
    unit_norm: bool
    warm_start: bool
    lossy_ms: float | None
    timeout: float
    real_time: bool
    trace: bool

    # The run, and how it is scored.
    name: str | None
    daemons: int | None
    min_daemons: int | None
    deadline_ms: float | None
    warm_up_blocks: int
    survive: bool
    age_ms: float | None
    bound: Literal["genie", "hardening"]
    rates: Literal["last", "rounds", "none"]
    save_messages: str | Path | bool | None

    # A network that is drawn from a model.
    preset: str | None
    model: Literal["kronecker", "hexagonal", "cell-free", "line", "hall"] | None
    stations: int | None
    users: int | None
    station_antennas: Any
    user_antennas: Any
    batch: int
    rings: int
    sectors: int
    wrap_around: bool
    spacing_m: float
    area_m: float
    height_m: float
    gain_at_1m_db: float
    loss_per_decade_db: float
    shadowing_db: float
    horizon: int | None
    correlation: Literal["none", "exponential", "local-scattering", "local-scattering-3d"]
    correlation_rho: float
    angular_spread_deg: float
    rician_k_db: float | None

    # A channel or positions from files.
    channel: Any
    layout: str | None
    variable: str | None
    imag_variable: str | None
    conjugate: bool | None
    select: str | list[str]
    nan: Literal["refuse", "missing"]
    r_variable: str | None
    t_variable: str | None
    estimate_variable: str | None
    error_variable: str | None
    serving_variable: str | None
    gains: Literal["db", "linear", "loss-db"] | None
    subcarriers: int
    subcarrier_khz: float
    user_positions: Any
    positions: str | Path | None

    # Powers, clusters and symbols.
    beta: Any
    tx_power_dbm: Any
    noise_dbm: float | None
    snr_db: float | None
    noise: float | None
    strongest: int | None
    layers: int | None
    threshold_db: float | None
    serving: Any
    symbols: Any
    modulation: Literal["qpsk", "16qam", "64qam", "256qam", "gaussian"]
    seed: int

    # Channel estimates.
    pilots: int | None
    pilot_power_dbm: float | None
    pilot_clusters: bool
    coherence_samples: int | None
    predict: int | None
    assumed_speed_kmh: float | None

    # Coherence blocks, and how the channel changes.
    blocks: int
    fading: Literal["markov", "jakes"]
    aging: float | None
    speed_kmh: float | None
    carrier_ghz: float
    block_ms: float
    tau: int | None
    recluster: int | None
    csi_error: float

    # The backhaul and its cables.
    delay_ms: float | None
    jitter_ms: float | None
    rate_mbps: float | None
    radios: bool
    rate_factor: float
    loss: float | None
    backhaul: Literal["ideal", "fronthaul", "fibre", "dsl", "wireless"]
    links: list[dict[str, Any]]
    topology: str | Path
    cable_order: Literal["path", "number"]
    multicast: bool

    # A whole carrier.
    bandwidth_mhz: float
    precoder_khz: float
    statistics_ms: float
    whole_carrier: bool
    share_every: int
    budget_mbps: float | None
    rate_cap: float | None
    delay_spread_ns: float

    # What a real radio costs.
    flight_times: bool
    phase_error_deg: float
    calibration_error_deg: float
    receiver: Literal["antenna", "mmse", "joint"]
    gap_db: float
    overhead: float

    # How fast the processors are, and what power the network draws.
    gops: float | None
    centre_gops: float | None
    energy: dict[str, float]
