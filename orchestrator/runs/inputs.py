"""A run's inputs: the files and arrays that its options name, and the drop that is made of them.

An option such as `channel` or `positions` may name a path, an upload in the store, or an array
that was given in Python. `find_inputs` resolves those names, and `LoadedDrop` reads them. A *drop*
is one seed's network, with its clusters and its first channel. All runs on that seed can share it.
"""

import copy
import io
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from bsnode.errors import InputError
from orchestrator.fleet.providers import DaemonProvider
from orchestrator.options import compatibility, schemes
from orchestrator.options.groups import FILE_OPTIONS, names_file
from orchestrator.options.settings import CableSettings, Settings, world_settings_of
from orchestrator.planning.cable_graph import CableGraph
from orchestrator.planning.cabling import shared_graph
from orchestrator.planning.plan import Plan, PlanConditions, make_plan
from orchestrator.readers.graph_file import read_graph
from orchestrator.readers.loading import Input, as_array, explain_read_errors
from orchestrator.readers.sources import UPLOAD_PREFIX
from orchestrator.results.uploads import Uploads, checksum
from orchestrator.runs.memory_estimate import check_memory_before_drawing
from orchestrator.shapes import check_size
from orchestrator.spec import Spec
from orchestrator.world.drop import Drop
from orchestrator.world.impairments import flight_times_s
from orchestrator.world.network import Network
from orchestrator.world.scenario import Scenario

IN_MEMORY = "(array)"  # stands in a spec for an array that was given in Python


class LoadedDrop:
    """A drop, with the inputs that it was read from and the cables between its stations.

    Attributes:
        inputs: The file or array of each option that names one.
        checksums: The SHA-256 of each of those that is a file.
    """

    def __init__(
        self, spec: Spec, inputs: dict[str, Input], provider: DaemonProvider | None
    ) -> None:
        """Draw or read the drop. That takes a while, so call it off the event loop.

        `provider` is where a run would get its daemons. If it is given, a run that would not fit in
        memory with them is refused before the channel is drawn.
        """
        misfit = compatibility.first_misfit_for_source(spec)
        if misfit:
            raise InputError(misfit)
        check_memory = None
        if provider:
            check_memory = partial(check_memory_before_drawing, provider, spec)
        self.drop = Drop(world_settings_of(spec), inputs, check_memory)
        self.inputs = inputs
        self.checksums = checksums(inputs)

        self._topology = spec.topology
        self._graph_file = None
        if "topology" in inputs:
            self._graph_file = read_graph(inputs["topology"])
        # Runs that share this drop may differ in whether their cables follow the positions.
        self._graphs: dict[bool, CableGraph | None] = {}

    def variant(self, spec: Spec) -> "LoadedDrop | None":
        """Return the drop of a spec that has this one's channel and cables, or else None."""
        settings = world_settings_of(spec)
        if spec.topology != self._topology or not self.drop.has_the_channel_of(settings):
            return None
        loaded = copy.copy(self)
        loaded.drop = self.drop.variant(settings)
        return loaded

    def plan(self, settings: Settings, scenario: Scenario) -> Plan:
        """Return the plan of a run's first block."""
        network = scenario.network
        conditions = PlanConditions(
            shared_cables=self._shared_cables(settings.cables, network),
            stations=list(range(network.stations)),
            whole_carrier=settings.time.whole_carrier,
            hardening=settings.receiver.bound == "hardening",
            seed=settings.world.signals.seed,
        )
        return make_plan(settings.method, scenario, conditions)

    def _shared_cables(self, cables: CableSettings, network: Network) -> CableGraph | None:
        """Return the graph of the cables, or None for a mesh, where each pair has its own."""
        if cables.by_position not in self._graphs:
            self._graphs[cables.by_position] = shared_graph(
                cables,
                network.stations,
                network.station_xy,
                self._graph_file,
                network.station_names,
            )
        return self._graphs[cables.by_position]


def check_scheme(spec: Spec, scenario: Scenario) -> None:
    """Raise `InputError` if the scheme cannot run with these options on this channel."""
    batch = len(scenario.h)
    channel_facts = compatibility.ChannelFacts(
        batch, has_noise=scenario.noise is not None, zero_beta=not scenario.beta.all()
    )
    refusal = schemes.refusal(spec, channel_facts)
    if refusal:
        raise InputError(refusal)
    if spec.flight_times:
        flight_times_s(scenario.network)  # refuse a network without positions before any round
    if schemes.settled(spec).precoder:
        network = scenario.network
        antennas = network.station_starts[-1]
        check_size("the precoder", batch, antennas, network.streams)


def find_inputs(
    spec: Spec, uploads: Uploads | None, arrays: dict[str, Input] | None = None
) -> dict[str, Input]:
    """Return the file or array of each option that names one.

    `arrays` holds the inputs that were given in Python, by option, and may be empty. None means
    that the spec came from a REST client, which may name uploads but no path on this machine.
    """
    inputs = {}
    for option in FILE_OPTIONS:
        source = find_input(spec, option, uploads, arrays)
        if source is not None:
            inputs[option] = source
    return inputs


def find_input(
    spec: Spec, option: str, uploads: Uploads | None, arrays: dict[str, Input] | None
) -> Input | None:
    """Return the file or array that one option names, if any. `find_inputs` has the rules."""
    name = getattr(spec, option)
    if not names_file(option, name):
        return None
    if arrays and option in arrays:
        return arrays[option]
    may_name_paths = arrays is not None
    if may_name_paths and not name.startswith(UPLOAD_PREFIX):
        return Path(name)
    if uploads:
        return uploads.path(name)
    raise InputError(f"{name} is kept in a store; run with the store turned on")


def checksums(inputs: dict[str, Input]) -> dict[str, str]:
    """Return the SHA-256 of each input that is a file, so that a later change can be noticed."""
    digests = {}
    for option, source in inputs.items():
        if isinstance(source, Path):
            with explain_read_errors(source), source.open("rb") as file:
                digests[option] = checksum(file)
    return digests


def changed_inputs(inputs: dict[str, Input], recorded: dict[str, str]) -> list[str]:
    """Return the options whose files no longer have the checksums that a run `recorded`."""
    changed = []
    for option, digest in checksums(inputs).items():
        if option in recorded and recorded[option] != digest:
            changed.append(option)
    return changed


def check_unchanged(inputs: dict[str, Input], recorded: dict[str, str]) -> None:
    """Raise `InputError` if an input file no longer has the checksum that a run `recorded`."""
    changed = changed_inputs(inputs, recorded)
    if changed:
        raise InputError(f"{inputs[changed[0]]} has changed since that run; use `rzf run` for it")


class UploadableInput(NamedTuple):
    """An input as a file, which can be sent to a server or kept in the store."""

    name: str
    file: IO[bytes]  # open at its start; the caller closes it
    options: dict[str, str]  # that make a reader take the file as it would have taken the input


def as_upload(source: Input) -> UploadableInput:
    """Return an input as an open file. Arrays in memory are packed as .npz."""
    if isinstance(source, Path):
        with explain_read_errors(source):
            return UploadableInput(source.name, source.open("rb"), options={})

    options = {}
    values: dict[str, Any]
    if isinstance(source, dict):
        values = source
    elif isinstance(source, list | tuple) and _are_arrays(source):  # one for each station
        values = {f"block{index}": array for index, array in enumerate(source)}
        options["variable"] = "*"
    else:
        values = {"array": source}

    arrays = {name: as_array(value) for name, value in values.items()}
    file = io.BytesIO()
    np.savez(file, **arrays)  # type: ignore[arg-type]
    file.seek(0)
    return UploadableInput("arrays.npz", file, options)


def _are_arrays(items: Sequence[Any]) -> bool:
    """Return whether a list holds arrays or tensors, and is not just one array's nested numbers."""
    return len(items) > 0 and all(hasattr(item, "shape") for item in items)
