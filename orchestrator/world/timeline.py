"""A scenario's coherence blocks, one after the other."""

import copy
import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from bsnode import algorithms
from bsnode.algorithms.base import Traffic
from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.readers.variables import Input, only_array
from orchestrator.spec import Spec
from orchestrator.world import fading
from orchestrator.world.ageing import Drift, doppler_hz, jakes
from orchestrator.world.clustering import serving_links
from orchestrator.world.estimates import Estimates, History
from orchestrator.world.motion import Jakes, Motion
from orchestrator.world.network import Later, Network, Scenario, link_strengths
from orchestrator.world.origins import find_origin
from orchestrator.world.pilots import assign_pilots, pilot_clusters
from orchestrator.world.power import pilot_snr, powers, warnings
from orchestrator.world.symbols import draw_symbols, given_symbols

DRAWN_BLOCKS = (
    "The file's channel is the first block's alone. The later blocks' channels are drawn from its "
    "statistics. If the file has an axis of time, call it `time` in --layout."
)


class Timeline:
    """`first` is the first block. Each kind of draw has a random stream of its own, so that a
    change of symbols, say, leaves the channel as it was."""

    def __init__(
        self,
        spec: Spec,
        inputs: dict[str, Input],
        check: Callable[[Spec, Network, int], None] | None = None,
    ) -> None:
        """`check` sees the network and the batch's length before anything is drawn."""
        streams = np.random.default_rng(spec.seed).spawn(6)
        places, self._statistics_rng, self._fading_rng, self._symbol_rng, self._error_rng = streams[
            :5
        ]
        self._drift_seed = int(streams[5].integers(1 << 62))
        self.origin = origin = find_origin(spec, inputs, places)
        self.notes = list(origin.notes)
        network, trace = origin.network, origin.trace
        if trace and spec.blocks > trace.steps:
            raise InputError(f"the trace has {trace.steps} steps; give at most that many --blocks")
        self.spec = spec = spec.but(blocks=trace.steps) if trace and not spec.blocks else spec
        if not len(network.ue):
            raise InputError("the channel is zero everywhere; is this the right variable?")
        if check:
            check(spec, network, spec.batch if origin.h is None else len(origin.h))
        self._with_ccoi = self._spread = self._fresh = False
        self._ahead = self._lead = 0.0  # blocks
        if origin.h is None:
            h = self._new_statistics(spec.batch)
            strengths = self.statistics.strengths()
        else:
            h = origin.h
            if spec.tau:
                raise InputError("a channel file has one set of statistics; leave tau out")
            drawn = spec.csi_error or (spec.pilots and origin.known is None)
            if drawn or (spec.blocks > 1 and not trace):
                self._take_file_statistics(h)
            strengths = trace.strengths if trace else link_strengths(h)
        given = origin.ccoi if spec.t_variable else None
        gains = (given.strengths() if given else strengths) / network.link_entries
        self._pilots = None
        if spec.pilots and (spec.pilot_clusters or origin.known is None):
            self._pilots = assign_pilots(network, gains, spec.pilots)
        matrix = only_array(inputs["serving"], "serving") if spec.serving else origin.serving
        book = (spec.layout or "").lower() == "cell-free-book"
        if book and matrix is not None and matrix.shape != (network.users, network.stations):
            matrix = matrix.T  # the book's own is [bs, ue]
        self._matrix, self.strengths = matrix, strengths  # by which the first clusters are made
        if trace and spec.recluster:
            self.strengths = trace.strengths_up_to(
                min(spec.recluster, trace.steps) - 1, spec.recluster
            )
        serving = self.clusters(self.strengths, gains)
        if not serving.any():
            raise InputError("no link is left to cooperate; check the serving matrix and the gains")
        self._given = None
        if not isinstance(spec.symbols, int):
            array = only_array(inputs["symbols"], "symbols", prefer="s")
            self._given = given_symbols(array, len(h), network.streams)
        if origin.beta and not (spec.beta or spec.noise or spec.tx_power_dbm):
            spec = spec.but(beta=origin.beta)
            self.notes.append("beta was read from the file.")
        spec = spec.but(tx_power_dbm=origin.powers) if origin.powers else spec
        beta, power, noise = powers(spec, network)
        self._pilot_snr = pilot_snr(spec, beta) if spec.pilots and origin.known is None else None
        errors = self._prepare_estimates()
        expected = None
        if given:
            missed = 0 if errors is None else np.einsum("eii->e", errors).real
            expected = (given.strengths() - missed) / network.user_antennas[network.ue]
        self.first = Scenario(
            network,
            h,
            self._estimate(h, self._error_rng),
            serving,
            self._symbols(len(h)),
            beta,
            power,
            noise,
            dimensionless=spec.noise is not None,
            gains=gains,
            errors=errors,
            strengths=expected,
            pilots=self._pilots,
            prelog=1 - (spec.pilots or 0) / (spec.coherence_samples or np.inf),
        )
        self.warnings = warnings(spec, self.first, strengths)
        if origin.h is not None and not trace and spec.blocks > 1 and spec.aging != 1:
            self.warnings.append(DRAWN_BLOCKS)
        self._history: History | None = None

    def for_run(self, spec: Spec) -> "Timeline":
        """A copy that goes on from the first block by itself, with CCoI if the run needs it."""
        own = copy.copy(self)
        own.notes, own.warnings = list(self.notes), list(self.warnings)
        if self.spec.blocks > 1:
            for name in ("_statistics_rng", "_fading_rng", "_symbol_rng", "_error_rng"):
                setattr(own, name, copy.deepcopy(getattr(self, name)))
        contract = algorithms.find(spec.algorithm).contract_for(spec)
        needs, own._fresh = contract.needs, "fresh" in contract.needs
        if spec.predict and contract.target and self.first.beta.all():
            own.first = dataclasses.replace(self.first, regularized=True)
        if "statistics" in needs:
            own._with_ccoi = True
            if not hasattr(own, "statistics"):
                own._take_file_statistics(self.first.h)
            own.first = own.first.beside(**own._ccoi())
        own._spread = bool(spec.delay_spread_ns)
        if spec.whole_carrier and (self.spec.blocks > 1 or spec.is_trace):
            own.first = own.first.beside(held=0)
        own._follow(self.first.h, 0)
        if own._history:
            own.first = dataclasses.replace(own.first, **own._moved(0))
        elif spec.speed_kmh is not None or own._spread or "fresh" in needs:
            own.first = own.first.beside(drift=own._drift(self.first.h, 0))
        return own

    def clusters(self, strengths: Array, gains: Array) -> Array:
        """[E] the links that cooperate."""
        network, allowed = self.origin.network, cast(Array | bool, True)
        if self.spec.pilot_clusters and self._pilots is not None:
            allowed = pilot_clusters(network, gains, self._pilots)
        return serving_links(network, strengths, self.spec, self._matrix, allowed)

    def look_ahead(self, seconds: float, lead: float = 0.0) -> Scenario:
        """From now on, stations predict so far. The answer is the first block anew."""
        self._ahead, self._lead = (1e3 * own / self.spec.block_ms for own in (seconds, lead))
        fields = self._moved(0) if self._history else self._known(self.first.h, 0)
        fields |= self._errors() | {"ahead": seconds, "lead": lead}
        self.first = dataclasses.replace(self.first, **fields)
        return self.first

    def after(self, old: Scenario, block: int) -> tuple[Scenario, frozenset[Traffic]]:
        """The block with this number (from 0), and what has changed since the one before."""
        changed: set[Traffic] = {"data", "channel"}
        h, fields, rho = old.h, dict[str, Any](), self._block_correlation()
        if self.spec.tau and block % self.spec.tau == 0:
            h = self._new_statistics(len(h))
            gains = self.statistics.strengths() / old.network.link_entries
            fields = {"gains": gains, "errors": self._prepare_estimates(), **self._ccoi()}
            fields |= self._errors()
            changed.add("statistics")
            self._follow(h, block)
        elif rho == 1 and not self._history:
            changed.remove("channel")
        elif not self._history:
            mean = 0 if self.statistics.mean is None else self.statistics.mean
            fresh = self.statistics.scatter(len(h), self._fading_rng)
            h = mean + rho * (h - mean) + np.sqrt(1 - rho**2) * fresh
        if self._history:
            fields |= self._moved(block)
        elif "channel" in changed:
            fields |= {"h": h, **self._known(h, block)}
            fields["drift"] = old.drift and self._drift(h, block)
        return dataclasses.replace(old, s=self._symbols(len(h)), **fields), frozenset(changed)

    def _known(self, h: Array, block: int) -> dict[str, Any]:
        """A scenario's fields for what stations know of a channel with no history."""
        if not (predictor := self._estimates and self._estimates.predictor):
            return {"known": self._estimate(h, self._error_rng)}
        rng = np.random.default_rng([self._drift_seed, 2, block])
        return dict(
            zip(("known", "fresh"), predictor.draw(h, self._ahead, self._lead, rng), strict=True)
        )

    def _errors(self) -> dict[str, Any]:
        """Of the prediction. A scheme with fresh CSI has the errors of that, and the difference."""
        if not (self._estimates and self.spec.predict):
            return {}
        now, then = map(self._estimates.errors, (self._lead, self._ahead))
        return {"errors": now, "innovations": then - now} if self._fresh else {"errors": then}

    def _follow(self, h: Array, block: int) -> None:
        """From this block on, if there is one channel through all blocks."""
        spec, motion = self.spec, cast(Motion | None, self.origin.trace)
        if spec.fading == "jakes" and spec.blocks > 1:
            turns = doppler_hz(spec.speed_kmh or 0, spec.carrier_ghz) * spec.block_ms / 1e3
            motion = Jakes(self.statistics, h, block, turns, self._fading_rng)
        self._history = History(motion, self._estimates, self._drift_seed) if motion else None

    def _moved(self, block: int) -> dict[str, Any]:
        """A scenario's fields at this block of that channel."""
        history, step = self._history, self.spec.block_ms / 1e3
        assert history
        motion, h = history.motion, history.motion.at(block)
        later = Later(
            lambda seconds: motion.at(block + seconds / step),
            lambda seconds: history.known(block + seconds / step, self._lead),
            (motion.last - block) * step,
        )
        return {
            "h": h,
            "known": history.known(block, self._ahead),
            "later": later,
            "drift": self._drift(h, block),
        }

    def _block_correlation(self) -> float:
        spec = self.spec
        if spec.speed_kmh is None:
            return spec.aging or 0.0
        return jakes(spec.speed_kmh, spec.carrier_ghz, spec.block_ms / 1e3)

    def _drift(self, h: Array, block: int) -> Drift:
        origin, spec = self.origin, self.spec
        if origin.h is None or origin.ccoi:
            statistics = origin.ccoi or self.statistics
        elif origin.trace:
            statistics = self._of_trace
        elif len(h) >= h.shape[3]:
            statistics = fading.estimate(origin.network, origin.h)
        else:
            # Covariances from so few entries would keep the new channel in the old one's span.
            statistics = fading.uncorrelated(origin.network, link_strengths(origin.h))
        if origin.h is not None and not (origin.ccoi or origin.trace or block) and spec.speed_kmh:
            few = "its antennas taken as uncorrelated" if len(h) < h.shape[3] else "covariances"
            self.notes.append(
                f"The channel ages with each link's gain and {few}, from the file's {len(h)} "
                "batch entries."
            )
        z = known = np.broadcast_to(0j, h.shape)
        if self._spread or not self._history:  # a channel that goes on by itself needs no draw
            rng = np.random.default_rng([self._drift_seed, block])
            z = known = statistics.scatter(len(h), rng)
            mean = 0 if statistics.mean is None else statistics.mean
            if self._estimates and not self._history:
                known = self._estimate(z + mean, rng) - mean
            elif origin.errors is not None:
                z, known = fading.with_estimate(statistics, origin.errors, len(h), rng)
        by_speed, trace = partial(jakes, spec.speed_kmh or 0, spec.carrier_ghz), origin.trace
        return Drift(
            (lambda seconds: trace.correlation(round(abs(seconds) * 1e3 / spec.block_ms, 2)))
            if trace and spec.speed_kmh is None
            else by_speed,
            z,
            known,
            statistics.mean,
            lambda links: statistics.of_links(links).transmit_covariances().sum(1),
        )

    def _new_statistics(self, batch: int) -> Array:
        assert self.origin.draw
        self.statistics = self.origin.draw(self._statistics_rng)
        h = self.statistics.scatter(batch, self._fading_rng)
        return h if self.statistics.mean is None else h + self.statistics.mean

    def _take_file_statistics(self, h: Array) -> None:
        origin = self.origin
        if origin.trace and not origin.ccoi:
            self.statistics = self._of_trace
            self.notes.append(
                "Each link's gain is its mean over the trace, and antennas count as uncorrelated."
            )
            return
        self.statistics = origin.ccoi or fading.estimate(origin.network, h)
        self.notes.append(
            "CCoI: R and T were read from the file."
            if origin.ccoi
            else f"CCoI: R and T were estimated from the file's {len(h)} batch entries."
        )

    @cached_property
    def _of_trace(self) -> fading.Statistics:
        """Covariances over a short trace would tell the stations where its channel is going."""
        assert self.origin.trace
        return fading.uncorrelated(self.origin.network, self.origin.trace.strengths)

    def _ccoi(self) -> dict[str, Array]:
        return dict(zip("rt", self.statistics.ccoi(), strict=True)) if self._with_ccoi else {}

    def _prepare_estimates(self) -> Array | None:
        """For the statistics as they are now. The answer is the covariances of the errors."""
        pilots = None
        if self._pilot_snr and self._pilots is not None:
            pilots = self._pilots, self._pilot_snr
        drawn = pilots or self.spec.csi_error
        self._estimates = Estimates(self.spec, self.statistics, pilots) if drawn else None
        return self._estimates.errors() if self._estimates else self.origin.errors

    def _estimate(self, h: Array, rng: np.random.Generator) -> Array:
        if self._estimates:
            return self._estimates.of(h, rng)
        return h if self.origin.known is None else self.origin.known

    def _symbols(self, batch: int) -> Array:
        if self._given is not None:
            return self._given
        shape = batch, self.origin.network.streams, int(self.spec.symbols)
        return draw_symbols(self.spec.modulation, shape, self._symbol_rng)
