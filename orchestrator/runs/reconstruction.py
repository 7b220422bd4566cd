"""Makes again what a stored run's stations were given, so that `retime` can find its rates.

Theory of operation
-------------------
A result does not keep its channels. But they follow from the run's seed and input files, and from
the steps that led from each block to the next, which its record does keep. So the channels are
drawn or read again under the changed options, and the recorded steps are taken through the same
`BlockSequence` that the run used. That gives each block's *setup*: its channel, CSI and plan.

Changed options may change the setups too. For example, a scheme that designs for the age of its
CSI gets other inputs if the cables are slower. So each setup is compared with a *fingerprint*, a
few sums of the inputs that the run recorded. If all agree, the stations of a new run would have had
the same inputs, and the record stands for that run. If not, `UnknownInputsError` says why.

The setups keep the plan that the run had, since the recorded messages follow it. A plan says which
station adds up each user's sums (the user's *anchor*), and along which tree stations agree on
things. `new_run_has_another_plan` tells whether a new run would choose these otherwise.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from bsnode import algorithms, plug_ins
from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError, RzfError
from bsnode.options import Method
from orchestrator.options.groups import FILE_OPTIONS
from orchestrator.options.schemes import contract_of, short_name
from orchestrator.planning.plan import BlockSetup, Plan, PlanConditions, make_plan
from orchestrator.record.storage import same_inputs
from orchestrator.results.schema import FINISHED_STATUSES
from orchestrator.results.uploads import Uploads
from orchestrator.runs.array_options import with_recorded_contents
from orchestrator.runs.inputs import IN_MEMORY, LoadedDrop, check_unchanged, find_inputs
from orchestrator.runs.plugin_checks import check_claims
from orchestrator.runs.sequence import BlockSequence
from orchestrator.runs.stored_run import StoredRun
from orchestrator.world.scenario import Scenario
from orchestrator.world.timeline import Timeline

_OPTIONS_THAT_SHAPE_A_PLAN = ("topology", "cable_order", "whole_carrier")
_CHAINED_COLUMN = 2  # of `trace_hops`: whether a hop is one of a series along the tree


class UnknownInputsError(Exception):
    """The blocks' inputs cannot be made again. The message is worded to follow "because"."""


class OtherInputsError(UnknownInputsError):
    """A new run would give its stations other inputs. The message is a whole warning."""

    START = "A new run would give its stations other CSI"


class SetupReconstructor:
    """Makes the setups of a stored run's blocks, with the plan that it had and the new cables."""

    def __init__(self, run: StoredRun, uploads: Uploads | None) -> None:
        self._run = run
        self._uploads = uploads
        # A run has a new plan whenever its clusters or stations change. These are the first setups
        # of the plans that `setups` has met so far.
        self._first_setups: list[BlockSetup] = []
        self._has_checked_all = False  # every block's setup has matched its fingerprint

    def setups(self, need_outputs: bool = True) -> Iterator[BlockSetup]:
        """Yield a setup for each stored block, or raise `UnknownInputsError`.

        With `need_outputs`, it also raises if the record lacks a finished block's x or precoder.
        """
        run = self._run
        self._check_inputs_are_recorded()
        if need_outputs:
            self._check_outputs_are_recorded()
        self._first_setups = []
        try:
            sequence = self._new_sequence()
            for index, stored in enumerate(run.blocks):
                sequence.cabling = run.cabling_after(run.rows_of(index).start)
                for step in stored.steps or []:
                    sequence.take(step)
                setup = sequence.setup
                if not self._first_setups or setup.plan is not self._first_setups[-1].plan:
                    self._first_setups.append(setup)
                if stored.fingerprint is not None and not same_inputs(stored.fingerprint, setup):
                    raise self._mismatch_error()
                self._has_checked_all = index == len(run.blocks) - 1
                yield setup
        except RzfError as error:
            raise UnknownInputsError(f"its channel cannot be made again: {error}") from None

    def new_run_has_another_plan(self) -> bool:
        """Return whether a new run would choose other anchors or trees, and so other messages.

        Raise `UnknownInputsError` if that cannot be told.
        """
        run = self._run
        same_options = all(
            getattr(run.old_spec, name) == getattr(run.spec, name)
            for name in _OPTIONS_THAT_SHAPE_A_PLAN
        )
        if same_options or not run.result.backhaul["message_bytes"]:
            return False
        if not self._first_setups:
            self._find_first_setups()
        shared_cables = run.shared_cables(run.spec, run.settings.cables)
        for setup in self._first_setups:
            conditions = setup.plan.conditions._replace(
                shared_cables=shared_cables, whole_carrier=run.spec.whole_carrier
            )
            try:
                new_plan = make_plan(run.settings.method, setup.scenario, conditions)
            except InputError as error:
                raise UnknownInputsError(f"it would be refused: {error}") from None
            if _sends_other_messages(setup.plan, new_plan, run.result.arrays):
                return True
        return False

    def check_inputs_are_the_same(self) -> None:
        """Raise `OtherInputsError` if a new run would give its stations other inputs.

        Raise `UnknownInputsError` if that cannot be told.
        """
        run = self._run
        has_other_step = run.settings.time.block_s != run.old_settings.time.block_s
        moves_otherwise = has_other_step and run.settings.time.moves and len(run.blocks) > 1
        has_other_delay = run.settings != run.old_settings and self._stations_expect_a_delay()
        if (moves_otherwise or has_other_delay) and not self._has_checked_all:
            for _ in self.setups(need_outputs=False):
                pass  # it checks each one

    def _find_first_setups(self) -> None:
        """Go through the blocks just as far as the first one with the run's last plan."""
        blocks = self._run.blocks
        last_layout = blocks[-1].layout  # all blocks of one plan share this object
        for stored, _ in zip(blocks, self.setups(need_outputs=False), strict=True):
            if stored.layout is last_layout:
                return

    def _check_inputs_are_recorded(self) -> None:
        run = self._run
        if run.blocks[0].fingerprint is None and self._stations_expect_a_delay():
            raise UnknownInputsError(
                f"release {run.result.version} did not record the delay that its stations "
                "expected. A new run may send other messages too"
            )
        if any(block.steps is None for block in run.blocks):
            raise UnknownInputsError("its record does not tell all of its blocks' inputs")

    def _check_outputs_are_recorded(self) -> None:
        run = self._run
        # Only the closed blocks have a summary in the result.
        closed_indices = [index for index, block in enumerate(run.blocks) if block.fate == "closed"]
        for index, summary in zip(closed_indices, run.result.blocks, strict=True):
            if summary["status"] in FINISHED_STATUSES and run.output_of(index).output is None:
                raise UnknownInputsError("the run was too long to keep each block's x or precoder")

    def _stations_expect_a_delay(self) -> bool:
        """Return whether the stations' inputs depend on how long their messages will take."""
        run = self._run
        return run.settings.time.predicts or run.blocks[0].layout.contract.refreshes_csi

    def _new_sequence(self) -> BlockSequence:
        """Return the sequence of the run's blocks, at the first one."""
        run = self._run
        self._check_scheme_is_loaded()
        timeline = Timeline(self._loaded.drop, contract_of(run.settings.method))
        method = with_recorded_contents(run.settings.method, self._uploads, run.result.inputs)
        plan = self._recorded_plan(method, timeline.first)
        # The result has the warnings on a plug-in's claims already.
        plan, _ = check_claims(plan, timeline.first.network, has_cable_options=False)
        return BlockSequence(
            replace(run.settings, method=method), timeline, plan, run.cabling_after(0)
        )

    def _check_scheme_is_loaded(self) -> None:
        """Raise `UnknownInputsError` if the scheme is in a file that the user has not loaded.

        A result may come from a stranger, so the file that it names is never run unasked.
        """
        name = self._run.spec.algorithm
        if plug_ins.file_of(name) and name not in algorithms.FROM_FILES:
            raise UnknownInputsError(
                f"they need the code of {short_name(name)}, and a replay loads none; run it again"
            )

    def _recorded_plan(self, method: Method, scenario: Scenario) -> Plan:
        """Return the plan that the run's first block had, on the run's own cables."""
        run = self._run
        conditions = PlanConditions(
            shared_cables=run.shared_cables(run.old_spec, run.old_settings.cables),
            stations=list(range(scenario.network.stations)),
            whole_carrier=run.old_spec.whole_carrier,
            hardening=run.spec.bound == "hardening",
            seed=run.spec.seed,
        )
        return make_plan(method, scenario, conditions)

    @cached_property
    def _loaded(self) -> LoadedDrop:
        """Return the run's network and first channel, drawn or read again."""
        result = self._run.result
        # The cables come from `StoredRun`, so no graph file is to be read here.
        spec = self._run.spec.model_copy(update={"topology": "mesh"})
        for option in FILE_OPTIONS:
            if getattr(spec, option) == IN_MEMORY and option not in result.sources:
                raise UnknownInputsError(
                    f"its {option} was an array in memory, which a saved result lacks; give a "
                    "file, or run with store=True"
                )
        inputs = find_inputs(spec, self._uploads, result.sources)
        check_unchanged(inputs, result.inputs)
        return LoadedDrop(spec, inputs, provider=None)

    def _mismatch_error(self) -> UnknownInputsError:
        """Return the error for inputs that differ from their fingerprint, with the likely cause."""
        run = self._run
        if run.settings != run.old_settings and self._stations_expect_a_delay():
            name = short_name(run.spec.algorithm)
            cause = f"{name} shapes its messages by how old they will be, and that has changed"
        elif run.settings.time.block_s != run.old_settings.time.block_s:
            cause = "the channel would move on by another step in each block"
        else:
            return UnknownInputsError("its channel or its symbols are no longer those of the run")
        return OtherInputsError(
            f"{OtherInputsError.START}: {cause}. These are the loads and times of the recorded "
            "messages, with no rate; run it again for a new run's figures."
        )


def _sends_other_messages(old: Plan, new: Plan, arrays: dict[str, Array]) -> bool:
    """Return whether two plans differ in anything that the run with these result arrays used."""
    uses_tree = old.contract.iterative or arrays["trace_hops"][:, _CHAINED_COLUMN].any()
    if uses_tree and not _have_same_tree(old, new):
        return True

    anchors_scale_symbols = (
        "stream_scale" in arrays and old.contract.iterative and not old.precoder_mode
    )
    uses_anchors = (
        old.method.routing == "anchor" or old.contract.pattern == "centre" or anchors_scale_symbols
    )
    return uses_anchors and not np.array_equal(old.topology.anchors, new.topology.anchors)


def _have_same_tree(old: Plan, new: Plan) -> bool:
    """Return whether messages along the tree, or to a centre, go the same way in both plans."""
    if not np.array_equal(old.topology.trees.parent, new.topology.trees.parent):
        return False
    if (old.centre_switch is None) != (new.centre_switch is None):
        return False
    if old.direct_to_centre != new.direct_to_centre:
        return False
    if algorithms.is_built_in(old.method.algorithm):
        return True
    # Only a plug-in may talk to its neighbours along cables that are not in the tree.
    return np.array_equal(old.topology.cabled_pairs, new.topology.cabled_pairs)
