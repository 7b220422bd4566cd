"""The map from symbols to x, which in symbol mode no station holds: from a re-run that is checked.

On the real symbols, the re-run must give the stations' x. If the block alone does not, it starts at
the run's first block. Probe symbols go the same way, and their map is exact if it gives that x too.
"""

import contextlib
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from bsnode.algorithms.linalg import Array, energy
from orchestrator.evaluation.rates import Map, Rates
from orchestrator.evaluation.rerun import Lap, Remake
from orchestrator.evaluation.response import PROBES, Response, in_parts, probes, to_probes
from orchestrator.evaluation.using import Use
from orchestrator.planning.plan import Plan
from orchestrator.world.network import Scenario

SAME = 1e-7  # the relative difference up to which a re-run has the stations' x
LINEAR = 1e-3  # what a map may miss of x, as a share of interference and noise
MOST_PROBED = 1 << 26  # numbers in a round; beyond, a part of the batch stands for all
FINE_CODECS = ("complex128", "complex64", "floor")
FITTED = (
    "x is not linear in this block's symbols (a codec rounds, the steps depend on the symbols, or "
    "earlier symbols linger), so each receiver's gain was fitted"
)
UNREPEATABLE = "the scheme gave another x when it was run again, so the stations' own x was scored"


class Probing:
    def __init__(self, plan: Plan, lap: Lap, real: dict[int, Array]) -> None:
        """`real` has the stations' output in the last round that is asked about, and in others."""
        self.plan, self.lap, self.real, self.whole = plan, lap, real, "real" in lap.live
        if lap.before and not self.whole and not all(map(self._repeats, real)):
            self.whole = True
            del self._again

    def maps(self, plan: Plan, rates: Rates, wanted: dict[int, Use]) -> dict[int, Map]:
        """Of these rounds, each for its use. Under another plan than the run's, nothing is
        checked."""
        scenario, why = rates.scenario, rates.doubts
        if plan.contract.output != "symbols":
            outputs = self._rounds(plan, lambda lap: lap.scenario, None)
            met = ((n, rates.at(wanted[n]), g) for n, g in outputs if n in wanted)
            return {number: own.of_precoder(g) for number, own, g in met if own}
        (batch, streams, count), real = scenario.s.shape, self.real if plan is self.plan else {}
        doubtful = self.whole or plan.zero_forcing or any(c[1] for c in self.lap.courses.values())
        sure = plan.contract.linear and plan.method.codec in FINE_CODECS and not doubtful
        multiple = count if plan.method.codec.startswith("delta") and count < PROBES else 1
        symbols = partial(probes, streams, 1 if sure else PROBES, multiple)
        each, total = int(scenario.serving.sum()) * scenario.h.shape[2], symbols().shape[1]
        most = min(batch, max(16, MOST_PROBED // (each * total)))
        chosen = np.linspace(0, batch - 1, most).round().astype(int)
        if most < batch:
            why += (f"{most} of the {batch} batch entries were scored",)
            rates = Rates(plan.spec, scenario := scenario.entries(chosen), plan.rule, rates.moment)
        # A round that is used after a trace's end may still be needed to check the others.
        at = {number: rates.at(use) or rates for number, use in wanted.items()}

        def inputs(part: slice, lap: Lap) -> Scenario:
            s = plan.symbol_unit * symbols(lap.draw)[:, part]
            return replace(lap.scenario.entries(chosen), s=np.broadcast_to(s, (most, *s.shape)))

        found: dict[int, Response] = {}
        missed = {number: x[chosen] for number, x in real.items()}  # by the map, of the real x
        for part in (parts := in_parts(total, most * each, multiple)):
            s, key = symbols(self.lap.draw)[:, part], total if real and len(parts) == 1 else None
            for number, x in self._rounds(plan, partial(inputs, part), key):
                x /= plan.symbol_unit
                if number in wanted:
                    more = to_probes(at[number].channels, x, s, total)
                    found[number] = more.plus(found.get(number))
                if number in missed:
                    missed[number] -= x @ (s.conj().T @ scenario.s) / total
        maps, verdict = {}, tuple[str, ...]()
        for number in sorted(wanted, reverse=True):  # one whose x is not kept goes by a later one
            own = found.get(number)
            if number in real and not (own and self._repeats(number)):
                again = self._again[number][chosen] if number in self._again else None
                own, verdict = at[number].as_sent(real[number][chosen], again, own), (UNREPEATABLE,)
            elif number in real and own and not rates.doubts:
                share = (rates.stray(missed[number]) / rates.disturbance(own)).mean()
                verdict = (FITTED,) if share > LINEAR else ()
            if own:
                maps[number] = Map(own, why + verdict)
        return maps

    def _rounds(self, plan: Plan, inputs: Remake, key: Hashable) -> Iterator[tuple[int, Array]]:
        # A scheme that fails here has a rate all the same, from the stations' own x.
        with contextlib.suppress(Exception):
            for number, rerun in enumerate(self.lap.again(plan, inputs, self.whole, key), 1):
                yield number, rerun.output()
                if number == max(self.real) and not self.whole:
                    return

    @cached_property
    def _again(self) -> dict[int, Array]:
        rounds = self._rounds(self.plan, lambda lap: lap.scenario, "real")
        return {number: output for number, output in rounds if number in self.real}

    def _repeats(self, number: int) -> bool:
        real = self.real[number]
        return energy(real - self._again.get(number, np.nan)) <= SAME**2 * energy(real)
