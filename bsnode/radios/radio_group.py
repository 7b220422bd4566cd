"""The radios of one group of stations: from their requests to the scheme's inputs, and back.

The scheduler says when a block begins and ends. This module has what is done with the arrays then.

A station *serves* some streams, and may *hear* others, with which it only interferes. A scheme that
needs a *feed* takes all symbols at the root of its tree. B is the batch, and S the symbols.
"""

from time import perf_counter

import numpy as np

from bsnode import algorithms
from bsnode.algorithms.linalg import Array
from bsnode.backhaul.port import Port
from bsnode.radios.attempt import Attempt
from bsnode.radios.block import Block
from bsnode.radios.bodies import Answer
from bsnode.radios.log import RadioLog
from bsnode.radios.station import RadioStation
from bsnode.wire.block_headers import Notice
from bsnode.wire.control import Deployment
from bsnode.wire.radio_reports import AnswerReport, AnswerStatus, BlockArrays, BlockReport

NOT_FINITE = "the result is not finite; give CSI in the units of the run's source"


class RadioGroup:
    """The stations of a group that have radios. A centre has none."""

    def __init__(self, run: Deployment, port: Port, log: RadioLog) -> None:
        assert run.radios
        self._run = run
        self._port = port
        self._log = log
        self._deadline_s = run.radios.deadline_s
        self._keeps_arrays = run.radios.keeps_arrays
        _, contract = algorithms.scheme_for(run.method)
        self._precodes_symbols = contract.output == "symbols"
        self._feeds_symbols = self._precodes_symbols and "feed" in contract.needs

        self.stations: dict[int, RadioStation] = {}  # by number
        for index, number in enumerate(port.roster.station_number.tolist()):
            if number < run.radios.stations:
                self.stations[number] = RadioStation(run, port.roster, index, contract.output)
        # A station that hears nobody has nothing to wait for.
        self._awaited = [station for station in self.stations.values() if len(station.heard)]
        # The factor on the output that stations last agreed on. It serves an unfinished one too.
        self._last_scale: Array | float = 1.0

    # Before a block begins.

    def have_all_asked(self, block: Block) -> bool:
        return all(station.number in block.questions for station in self._awaited)

    def have_csi(self, block: Block) -> bool:
        """Return whether every station has CSI of this block, or of an earlier one."""
        return all(station.csi_for(block.number)[0] is not None for station in self._awaited)

    def have_symbols(self, block: Block) -> bool:
        """Return whether the block's symbols are known for all streams that the stations serve."""
        if not self._precodes_symbols:
            return True
        served = (stream for station in self._awaited for stream in station.served.tolist())
        return all(stream in block.symbols for stream in served)

    def symbols_to_share(self, block: Block, pair: int) -> tuple[Array, Array] | tuple[None, None]:
        """Return the streams [n] that a pair's neighbour serves, with their symbols [B, n, S]."""
        if not block.symbols:
            return None, None
        clusters = self._run.clusters
        roster = self._port.roster
        its_users = clusters.user[clusters.station == roster.neighbour_number[pair]]
        its_streams = np.unique(roster.streams[np.isin(roster.user_number, its_users)])
        streams = [stream for stream in its_streams.tolist() if stream in block.symbols]
        if not streams:
            return None, None
        return np.array(streams), np.stack([block.symbols[stream] for stream in streams], 1)

    def symbols_in(self, notice: Notice) -> dict[int, Array]:
        """Return a notice's symbols [B, S] by stream, or none if they do not fit this run."""
        assert self._run.inputs.s is not None
        if notice.streams is None or notice.s is None:
            return {}
        batch, _, _, symbols = self._run.inputs.s.shape
        if notice.s.shape != (batch, len(notice.streams), symbols):
            return {}
        return dict(zip(notice.streams.tolist(), notice.s.swapaxes(0, 1), strict=True))

    def take_part(self, block: Block) -> None:
        """Fix the inputs that the stations have for a block. One with no CSI at all has zeros."""
        first = self._run.inputs
        names = ["h", "heard", "s", "feed"] if self._precodes_symbols else ["h", "heard"]
        arrays = {}
        for name in names:
            if getattr(first, name) is not None:
                arrays[name] = np.zeros(getattr(first, name).shape, complex)

        for station in self._awaited:
            csi_block, h = station.csi_for(block.number)
            block.csi_blocks[station.number] = csi_block
            if csi_block != block.number:
                block.stale.add(station.number)
            if h is not None:
                station.write_csi(h, arrays)
            if self._precodes_symbols and len(station.served):
                s = np.stack([block.symbols[stream] for stream in station.served.tolist()], 1)
                if not self._feeds_symbols:
                    station.write_symbols(s, arrays)
                elif "feed" in arrays:
                    arrays["feed"][:, station.served] = s
        block.arrays = arrays

    # After it.

    @np.errstate(all="ignore")
    def take_outputs(self, block: Block, attempt: Attempt) -> None:
        """Set a block's `outputs` from an attempt that has ended, or else its `failure`."""
        block.failure = attempt.failure
        block.outputs = None
        if not attempt.finished:
            return
        assert attempt.group
        agreed = attempt.group.output
        alpha = agreed.alpha or 1.0
        transmission = agreed.transmission()
        outputs = {}
        for number, station in self.stations.items():
            output = station.output_of(transmission, alpha)
            if output is None:
                block.failure = NOT_FINITE
                return
            outputs[number] = output

        block.outputs = outputs
        self._last_scale = alpha
        if agreed.column_scales is not None:
            self._last_scale = alpha * agreed.column_scales[:, None]
        if not self._precodes_symbols:
            for number, station in self.stations.items():
                station.last_weights = (block.number, outputs[number])

    def answer(self, block: Block, station: RadioStation, attempt: Attempt | None) -> None:
        """Give a station's radio the best that there is for a block, unless it has its answer."""
        question = block.questions[station.number]
        if question.report:
            return
        if question.deadline_timer:
            question.deadline_timer.cancel()

        status: AnswerStatus = "deadline"
        of_block: int | None
        output: Array | None
        if block.outputs is None:
            of_block, output = self._best_output(block, station, attempt)
            obstacle = self._port.obstacle()
            if obstacle and not block.failure:
                block.failure = f"station {station.number} {obstacle}"
        else:
            of_block, output = block.number, block.outputs[station.number]
            # On a host that is overloaded, the deadline may have passed without its timer.
            if perf_counter() - question.arrived_s <= self._deadline_s:
                status = "done"

        answer: Answer = {
            "block": block.number,
            "status": status,
            "stale": sorted(block.stale),
            "of_block": of_block,
        }
        if station.columns is None:  # in symbol mode
            answer["x"] = output
        else:
            answer["weights"] = output
            answer["streams"] = station.columns.tolist()
        if block.failure:
            answer["detail"] = block.failure
        question.reply(answer)

        question.output = output
        seconds = perf_counter() - question.arrived_s
        question.report = AnswerReport(
            station=station.number, status=status, seconds=seconds, of_block=of_block
        )

    @np.errstate(all="ignore")
    def _best_output(
        self, block: Block, station: RadioStation, attempt: Attempt | None
    ) -> tuple[int, Array] | tuple[None, None]:
        """Return an unfinished iteration's output, or else earlier weights, with their block."""
        transmission = attempt.unfinished_output() if attempt else None
        if attempt and attempt.group and transmission:
            # At its limit of rounds, an iteration has agreed on its power all the same.
            factor = attempt.group.output.alpha or self._last_scale
            output = station.output_of(transmission, factor)
            if output is not None:
                return block.number, output
        return station.last_weights or (None, None)

    def report(self, block: Block) -> None:
        """Put a block that has ended into the log, for the orchestrator."""
        assert block.ended_s is not None
        questions = block.questions.values()
        report = BlockReport(
            serial=self._log.next_serial(),
            block=block.number,
            root=self._port.roster.root,
            started_s=block.learnt_s,
            seconds=block.ended_s - block.learnt_s,
            csi_blocks=block.csi_blocks,
            stale=sorted(block.stale),
            rounds=block.rounds,
            hops=block.hops,
            finished=block.outputs is not None,
            failure=block.failure,
            counts=self._port.meter.close_round(),
            answers=[question.report for question in questions if question.report],
        )
        self._log.add_report(report)
        if not self._keeps_arrays:
            return
        for number, question in block.questions.items():
            station = self.stations[number]
            arrays = BlockArrays(
                block=block.number,
                station=number,
                streams=station.heard,
                h=question.request.h,
                s=question.request.s,
                output=question.output,
                columns=station.columns,
            )
            self._log.add_arrays(arrays)
