"""A scenario's coherence blocks, one after the other."""

import copy
import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np

from bsnode import algorithms
from bsnode.algorithms.base import Traffic
from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.scenario import fading
from orchestrator.scenario.ageing import Drift, jakes
from orchestrator.scenario.clustering import serving_links
from orchestrator.scenario.files.variables import Input, only_array
from orchestrator.scenario.network import Network, Scenario, link_strengths
from orchestrator.scenario.origins import find_origin
from orchestrator.scenario.pilots import Estimator, assign_pilots, pilot_clusters
from orchestrator.scenario.power import pilot_snr, powers, warnings
from orchestrator.scenario.symbols import draw_symbols, given_symbols
from orchestrator.spec import Spec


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
        self.spec = spec
        streams = np.random.default_rng(spec.seed).spawn(6)
        places, self._statistics_rng, self._fading_rng, self._symbol_rng, self._error_rng = streams[
            :5
        ]
        self._drift_seed = int(streams[5].integers(1 << 62))
        self.origin = origin = find_origin(spec, inputs, places)
        self.notes = list(origin.notes)
        network = origin.network
        if not len(network.ue):
            raise InputError("the channel is zero everywhere; is this the right variable?")
        if check:
            check(spec, network, spec.batch if origin.h is None else len(origin.h))
        self._with_ccoi = False
        if origin.h is None:
            h = self._new_statistics(spec.batch)
            strengths = self.statistics.strengths()
        else:
            h = origin.h
            if spec.tau:
                raise InputError("a channel file has one set of statistics; leave tau out")
            if spec.blocks > 1 or spec.csi_error or (spec.pilots and origin.known is None):
                self._take_file_statistics(h)
            strengths = link_strengths(h)
        given = origin.ccoi if spec.t_variable else None
        gains = (given.strengths() if given else strengths) / network.link_entries
        self._pilots = None
        allowed: Array | bool = True
        if spec.pilots and (spec.pilot_clusters or origin.known is None):
            self._pilots = assign_pilots(network, gains, spec.pilots)
            allowed = not spec.pilot_clusters or pilot_clusters(network, gains, self._pilots)
        matrix = only_array(inputs["serving"], "serving") if spec.serving else origin.serving
        book = (spec.layout or "").lower() == "cell-free-book"
        if book and matrix is not None and matrix.shape != (network.users, network.stations):
            matrix = matrix.T  # the book's own is [bs, ue]
        serving = serving_links(network, strengths, spec, matrix, allowed)
        if not serving.any():
            raise InputError("no link is left to cooperate; check the serving matrix and the gains")
        self._given = None
        if not isinstance(spec.symbols, int):
            array = only_array(inputs["symbols"], "symbols", prefer="s")
            self._given = given_symbols(array, len(h), network.streams)
        if origin.beta and not (spec.beta or spec.noise or spec.tx_power_dbm):
            spec = spec.but(beta=origin.beta)
            self.notes.append("beta was read from the file.")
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

    def for_run(self, spec: Spec) -> "Timeline":
        """A copy that goes on from the first block by itself, with CCoI if the run needs it."""
        own = copy.copy(self)
        own.notes, own.warnings = list(self.notes), list(self.warnings)
        if spec.blocks > 1:
            for name in ("_statistics_rng", "_fading_rng", "_symbol_rng", "_error_rng"):
                setattr(own, name, copy.deepcopy(getattr(self, name)))
        needs = algorithms.find(spec.algorithm).contract_for(spec).needs
        if "statistics" in needs:
            own._with_ccoi = True
            if not hasattr(own, "statistics"):
                own._take_file_statistics(self.first.h)
            own.first = self.first.beside(**own._ccoi())
        if spec.speed_kmh is not None or spec.delay_spread_ns or "fresh" in needs:
            own.first = own.first.beside(drift=own._drift(self.first.h, 0))
        return own

    def after(self, old: Scenario, block: int) -> tuple[Scenario, frozenset[Traffic]]:
        """The block with this number (from 0), and what has changed since the one before."""
        changed: set[Traffic] = {"data"}
        h, statistics = old.h, {}
        rho = self._block_correlation()
        if self.spec.tau and block % self.spec.tau == 0:
            h = self._new_statistics(len(h))
            gains = self.statistics.strengths() / old.network.link_entries
            statistics = {"gains": gains, "errors": self._prepare_estimates(), **self._ccoi()}
            changed |= {"statistics", "channel"}
        elif rho != 1:
            mean = 0 if self.statistics.mean is None else self.statistics.mean
            fresh = self.statistics.scatter(len(h), self._fading_rng)
            h = mean + rho * (h - mean) + np.sqrt(1 - rho**2) * fresh
            changed.add("channel")
        known = self._estimate(h, self._error_rng) if "channel" in changed else old.known
        new = dataclasses.replace(old, h=h, known=known, s=self._symbols(len(h)))
        if old.drift and "channel" in changed:
            new = dataclasses.replace(new, drift=self._drift(h, block))
        return dataclasses.replace(new, **statistics), frozenset(changed)  # type: ignore[arg-type]

    def _block_correlation(self) -> float:
        spec = self.spec
        if spec.speed_kmh is None:
            return spec.aging or 0.0
        return jakes(spec.speed_kmh, spec.carrier_ghz, spec.block_ms / 1e3)

    def _drift(self, h: Array, block: int) -> Drift:
        origin, spec = self.origin, self.spec
        if origin.h is None or origin.ccoi:
            statistics = origin.ccoi or self.statistics
        elif len(h) >= h.shape[3]:
            statistics = fading.estimate(origin.network, origin.h)
        else:
            # Covariances from so few entries would keep the new channel in the old one's span.
            statistics = fading.uncorrelated(origin.network, link_strengths(origin.h))
        if origin.h is not None and not origin.ccoi and not block and spec.speed_kmh:
            few = "its antennas taken as uncorrelated" if len(h) < h.shape[3] else "covariances"
            self.notes.append(
                f"The channel ages with each link's gain and {few}, from the file's {len(h)} "
                "batch entries."
            )
        rng = np.random.default_rng([self._drift_seed, block])
        z = known = statistics.scatter(len(h), rng)
        mean = 0 if statistics.mean is None else statistics.mean
        if self._estimator or spec.csi_error:
            known = self._estimate(z + mean, rng) - mean
        elif origin.errors is not None:
            z, known = fading.with_estimate(statistics, origin.errors, len(h), rng)
        return Drift(
            partial(jakes, spec.speed_kmh or 0, spec.carrier_ghz),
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
        self.statistics = origin.ccoi or fading.estimate(origin.network, h)
        self.notes.append(
            "CCoI: R and T were read from the file."
            if origin.ccoi
            else f"CCoI: R and T were estimated from the file's {len(h)} batch entries."
        )

    def _ccoi(self) -> dict[str, Array]:
        return dict(zip("rt", self.statistics.ccoi(), strict=True)) if self._with_ccoi else {}

    def _prepare_estimates(self) -> Array | None:
        """For the statistics as they are now. The answer is the covariances of the errors."""
        self._estimator = None
        if self._pilot_snr and self._pilots is not None:
            self._estimator = Estimator(self.statistics, self._pilots, self._pilot_snr)
            return self._estimator.errors
        if self.spec.csi_error:
            return np.asarray(self.spec.csi_error * self.statistics.transmit_covariances().sum(1))
        return self.origin.errors

    def _estimate(self, h: Array, rng: np.random.Generator) -> Array:
        """An MMSE estimate, whose error is independent of it."""
        if self._estimator:
            return self._estimator.estimate(h, rng)
        error = self.spec.csi_error
        if not error:
            return h if self.origin.known is None else self.origin.known
        mean = 0 if self.statistics.mean is None else self.statistics.mean
        noise = self.statistics.scatter(len(h), rng)
        known: Array = mean + (1 - error) * (h - mean) + np.sqrt(error * (1 - error)) * noise
        return known

    def _symbols(self, batch: int) -> Array:
        if self._given is not None:
            return self._given
        shape = batch, self.origin.network.streams, int(self.spec.symbols)
        return draw_symbols(self.spec.modulation, shape, self._symbol_rng)
