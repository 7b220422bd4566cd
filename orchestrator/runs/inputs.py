"""From a spec's file options to the files and arrays that they name, and their scenario."""

import io
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from bsnode.errors import InputError
from orchestrator.fleet.providers import DaemonProvider
from orchestrator.options import compatibility, schemes
from orchestrator.options.groups import FILE_OPTIONS, names_file
from orchestrator.options.settings import Settings, world_settings_of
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
from orchestrator.world.scenario import Scenario

IN_MEMORY = "(array)"  # stands in a spec for an array that was given in Python


class LoadedDrop:
    """A drop, with the inputs that it was read from and the cables that are laid in it."""

    def __init__(self, spec: Spec, inputs: dict[str, Input], supply: DaemonProvider | None) -> None:
        """Draw or read the drop, so call it off the event loop.

        With a `supply`, a run that would not fit in memory there is refused first.
        """
        misfit = compatibility.first_misfit_for_source(spec)
        if misfit:
            raise InputError(misfit)
        check = partial(check_memory_before_drawing, supply, spec) if supply else None
        self.drop = Drop(world_settings_of(spec), inputs, check)
        self.inputs = inputs
        self.checksums = checksums(inputs)
        self._graph_file = read_graph(inputs["topology"]) if "topology" in inputs else None
        self._graphs: dict[bool, CableGraph | None] = {}  # by whether they follow the positions

    def plan(self, settings: Settings, scenario: Scenario) -> Plan:
        """Return the plan of a run's first block."""
        network = scenario.network
        cables = settings.cables
        if cables.by_position not in self._graphs:
            self._graphs[cables.by_position] = shared_graph(
                cables,
                network.stations,
                network.station_xy,
                self._graph_file,
                network.station_names,
            )
        premises = PlanConditions(
            shared_cables=self._graphs[cables.by_position],
            stations=list(range(network.stations)),
            whole_carrier=settings.time.whole_carrier,
            hardening=settings.receiver.bound == "hardening",
        )
        return make_plan(settings.method, scenario, premises)


def check_scheme(spec: Spec, scenario: Scenario) -> None:
    """Raise `InputError` if the scheme cannot run with these options on this channel."""
    batch = len(scenario.h)
    channel = compatibility.ChannelFacts(
        batch, has_noise=scenario.noise is not None, zero_beta=not scenario.beta.all()
    )
    refusal = schemes.refusal(spec, channel)
    if refusal:
        raise InputError(refusal)
    if schemes.settled(spec).precoder:
        network = scenario.network
        check_size("the precoder", batch, network.station_starts[-1], network.streams)


def find_inputs(
    spec: Spec, uploads: Uploads | None, arrays: dict[str, Input] | None = None
) -> dict[str, Input]:
    """Return the file or array of each option that names one.

    Without `arrays` the spec is a stranger's, and may name uploads alone.
    """
    found = {option: find_input(spec, option, uploads, arrays) for option in FILE_OPTIONS}
    return {option: source for option, source in found.items() if source is not None}


def find_input(
    spec: Spec, option: str, uploads: Uploads | None, arrays: dict[str, Input] | None
) -> Input | None:
    """Return the file or array that one option names, if it names any."""
    name = getattr(spec, option)
    if not names_file(option, name):
        return None
    if arrays and option in arrays:
        return arrays[option]
    if arrays is not None and not name.startswith(UPLOAD_PREFIX):
        return Path(name)
    if uploads:
        return uploads.path(name)
    raise InputError(f"{name} is kept in a store; run with the store turned on")


def checksums(inputs: dict[str, Input]) -> dict[str, str]:
    """SHA-256 of each file, so that a repeat can tell whether it has changed."""
    found = {}
    for option, source in inputs.items():
        if isinstance(source, Path):
            with explain_read_errors(source), source.open("rb") as file:
                found[option] = checksum(file)
    return found


def check_unchanged(inputs: dict[str, Input], recorded: dict[str, str]) -> None:
    for option, digest in checksums(inputs).items():
        if recorded.get(option, digest) != digest:
            raise InputError(f"{inputs[option]} has changed since that run; use `rzf run` for it")


def as_upload(source: Input) -> tuple[str, IO[bytes], dict[str, str]]:
    """A name and an open file with this input, and the options that read it back the same way."""
    if isinstance(source, Path):
        with explain_read_errors(source):
            return source.name, source.open("rb"), {}
    file, options = io.BytesIO(), {}
    if isinstance(source, list | tuple) and source and all(hasattr(v, "shape") for v in source):
        source, options = {f"block{i}": block for i, block in enumerate(source)}, {"variable": "*"}
    named = source if isinstance(source, dict) else {"array": source}
    np.savez(file, **{name: as_array(value) for name, value in named.items()})  # type: ignore[arg-type]
    file.seek(0)
    return "arrays.npz", file, options
