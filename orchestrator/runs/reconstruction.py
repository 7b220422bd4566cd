"""What a stored run's stations were given, drawn or read again under changed options.

Each block's inputs are held against their recorded fingerprint. If all agree, the stations of a new
run would have had the same inputs, and the record stands for that run.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bsnode import algorithms, plug_ins
from bsnode.errors import InputError, RzfError
from orchestrator.evaluation.run import FINISHED_STATUSES
from orchestrator.options.groups import FILE_OPTIONS
from orchestrator.options.schemes import contract_of, short_name
from orchestrator.planning.plan import BlockSetup, Plan, PlanConditions, make_plan
from orchestrator.record.storage import same_inputs
from orchestrator.results.uploads import Uploads
from orchestrator.runs.inputs import IN_MEMORY, LoadedDrop, check_unchanged, find_inputs
from orchestrator.runs.plugin_checks import check_claims
from orchestrator.runs.sequence import BlockSequence
from orchestrator.runs.stored_run import StoredRun
from orchestrator.world.scenario import Scenario
from orchestrator.world.timeline import Timeline


class UnknownInputsError(Exception):
    """The blocks' inputs cannot be made again. The message goes on from "because"."""


class OtherInputsError(UnknownInputsError):
    """A new run would give its stations other inputs. The message is a whole warning."""

    START = "A new run would give its stations other CSI"


class SetupReconstructor:
    """The setups of a stored run's blocks, with the plan that it had and the new cables."""

    def __init__(self, run: StoredRun, uploads: Uploads | None) -> None:
        self._run = run
        self._uploads = uploads
        self._deployments: list[BlockSetup] = []  # the first setup of each plan so far

    def setups(self, need_outputs: bool = True) -> Iterator[BlockSetup]:
        """Yield a setup for each stored block, or raise `UnknownInputsError`."""
        run = self._run
        self._check_is_complete(need_outputs)
        self._deployments = []
        try:
            sequence = self._sequence()
            for index, stored in enumerate(run.blocks):
                sequence.cabling = run.cabling_after(run.rows_of(index).start)
                for step in stored.steps or []:
                    sequence.take(step)
                setup = sequence.setup
                if not self._deployments or setup.plan is not self._deployments[-1].plan:
                    self._deployments.append(setup)
                if stored.fingerprint is not None and not same_inputs(stored.fingerprint, setup):
                    raise self._mismatch()
                yield setup
        except RzfError as error:
            raise UnknownInputsError(f"its channel cannot be made again: {error}") from None

    def new_run_has_another_plan(self) -> bool:
        """Return whether the new options give other anchors or trees, and its messages use them."""
        run = self._run
        old, new = run.old_spec, run.spec
        deciding = "topology", "cable_order", "whole_carrier"
        if all(getattr(old, name) == getattr(new, name) for name in deciding):
            return False
        if not run.result.backhaul["message_bytes"]:
            return False
        try:
            if not self._deployments:
                self._walk_through_plans()
            shared = run.shared_graph(new, run.settings.cables)
            for setup in self._deployments:
                premises = setup.plan.conditions._replace(
                    shared_cables=shared, whole_carrier=new.whole_carrier
                )
                if self._sends_otherwise(
                    setup.plan, make_plan(run.settings.method, setup.scenario, premises)
                ):
                    return True
        except (UnknownInputsError, InputError):
            return False  # it cannot be told, and the result's first note says whose plan it has
        return False

    def _walk_through_plans(self) -> None:
        last_layout = self._run.blocks[-1].layout
        for stored, _ in zip(self._run.blocks, self.setups(need_outputs=False), strict=True):
            if stored.layout is last_layout:
                return

    def _sends_otherwise(self, old: Plan, new: Plan) -> bool:
        arrays = self._run.result.arrays
        uses_tree = old.contract.iterative or arrays["trace_hops"][:, 2].any()
        # Only a plug-in may talk to its neighbours along cables that are not in the tree.
        same_cables = np.array_equal(old.topology.cabled_pairs, new.topology.cabled_pairs)
        same_tree = (
            np.array_equal(old.topology.trees.parent, new.topology.trees.parent)
            and (algorithms.is_built_in(old.method.algorithm) or same_cables)
            and (old.centre_switch is None) == (new.centre_switch is None)
            and old.direct_to_centre == new.direct_to_centre
        )
        anchors_scale_symbols = (
            "stream_scale" in arrays and not old.precoder_mode and old.contract.iterative
        )
        uses_anchors = (
            old.method.routing == "anchor"
            or old.contract.pattern == "centre"
            or anchors_scale_symbols
        )
        same_anchors = np.array_equal(old.topology.anchors, new.topology.anchors)
        return bool((uses_tree and not same_tree) or (uses_anchors and not same_anchors))

    def _check_is_complete(self, need_outputs: bool) -> None:
        run = self._run
        contract = run.blocks[0].layout.contract
        if run.blocks[0].fingerprint is None and (
            run.settings.time.predicts or contract.refreshes_csi
        ):
            raise UnknownInputsError(
                f"release {run.result.version} did not record the delay that its stations "
                "expected. A new run may send other messages too"
            )
        if any(block.steps is None for block in run.blocks):
            raise UnknownInputsError("its record does not tell all of its blocks' inputs")
        closed = [index for index, block in enumerate(run.blocks) if block.fate == "closed"]
        for index, summary in zip(closed, run.result.blocks, strict=True):
            if (
                need_outputs
                and summary["status"] in FINISHED_STATUSES
                and run.output_of(index)[0] is None
            ):
                raise UnknownInputsError("the run was too long to keep each block's x or precoder")

    def _sequence(self) -> BlockSequence:
        run = self._run
        settings = run.settings
        self._check_scheme_is_loaded()
        timeline = Timeline(self._loaded.drop, contract_of(settings.method))
        plan = self._recorded_plan(timeline.first)
        plan, _ = check_claims(plan, timeline.first.network, spoken_of_cables=False)
        return BlockSequence(settings, timeline, plan, run.cabling_after(0))

    def _check_scheme_is_loaded(self) -> None:
        """A result may come from a stranger, so the file that it names is never run unasked."""
        name = self._run.spec.algorithm
        if plug_ins.file_of(name) and name not in algorithms.FROM_FILES:
            raise UnknownInputsError(
                f"they need the code of {short_name(name)}, and a replay loads none; run it again"
            )

    def _recorded_plan(self, scenario: Scenario) -> Plan:
        run = self._run
        premises = PlanConditions(
            shared_cables=run.shared_graph(run.old_spec, run.old_settings.cables),
            stations=list(range(scenario.network.stations)),
            whole_carrier=run.old_spec.whole_carrier,
            hardening=run.spec.bound == "hardening",
        )
        return make_plan(run.settings.method, scenario, premises)

    @cached_property
    def _loaded(self) -> LoadedDrop:
        result = self._run.result
        spec = self._run.spec.model_copy(update={"topology": "mesh"})  # cables are read elsewhere
        for option in FILE_OPTIONS:
            if getattr(spec, option) == IN_MEMORY and option not in result.sources:
                raise UnknownInputsError(
                    f"its {option} was an array in memory, which a saved result lacks; give a "
                    "file, or run with store=True"
                )
        inputs = find_inputs(spec, self._uploads, result.sources)
        check_unchanged(inputs, result.inputs)
        return LoadedDrop(spec, inputs, supply=None)

    def _mismatch(self) -> UnknownInputsError:
        run = self._run
        time = run.settings.time
        expects_a_delay = time.predicts or run.blocks[0].layout.contract.refreshes_csi
        if run.settings != run.old_settings and expects_a_delay:
            name = short_name(run.spec.algorithm)
            cause = f"{name} shapes its messages by how old they will be, and that has changed"
        elif time.block_s != run.old_settings.time.block_s:
            cause = "the channel would move on by another step in each block"
        else:
            return UnknownInputsError("its channel or its symbols are no longer those of the run")
        return OtherInputsError(
            f"{OtherInputsError.START}: {cause}. These are the loads and times of the recorded "
            "messages, with no rate; run it again for a new run's figures."
        )
