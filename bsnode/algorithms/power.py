"""The power rules. Each is one object that takes a scheme's output and scales it to the limits.

A station's load is its mean power over its limit. A rule first scales each column of the precoder
by itself. Then it raises the streams until a station's load is 1: either all by one factor, alpha,
or each as far as the fullest station that sends it allows.

    PowerRule                     `common`: columns as they are
      OwnPowersRule               `own`: the scheme's powers, cut only if they pass a limit
      UnitNormRule                the option `unit_norm`: columns of unit norm
        PerStreamRule             the base of the rules that set each stream's power anew
          MaxMinRule              `max-min`: one SINR for all streams
          ClusterAgreementRule    the base of the rules that need only a station's neighbours
            StreamRule            `stream`
            FractionalRule        `fractional`

Which steps of a rule are called depends on what the scheme puts out:

    precoded symbols    The scheme scales the symbols itself, if `scales_symbols`. Then come
                        `highest_load` and `alpha`.
    a dense precoder    `column_scales`, and then `highest_load` and `alpha`.
    weights             These are columns that keep to each user's cluster of stations. They get
                        `direction_scales` and `finish_weights`, and then
                        `highest_load_of_weights` and `alpha`.

A step that needs other stations' figures is a generator of requests. Stations follow it among
themselves. A place that has all figures, such as a centre, follows it with `answer_locally`.
Callers never ask which rule they have: a step that a rule does not need changes nothing. Its
`yield from ()` only makes it a generator like the others.

Axes: B is the batch, L the stations, U a site's users, M a user's streams and N a station's
antennas. C counts the columns of a whole precoder.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from bsnode.algorithms.balancing import StationColumns, balance, heard_channels_of
from bsnode.algorithms.contract import Contract, Need
from bsnode.algorithms.linalg import Array, adjoint, divide_or_zero, inverse_root
from bsnode.algorithms.requests import (
    Asking,
    Coding,
    Message,
    Reduce,
    Send,
    Share,
    T,
    Traffic,
    TreeSweep,
)
from bsnode.algorithms.site import Site
from bsnode.options import Method


class PrecoderColumns(Protocol):
    """A precoder whose columns reach every station. A rule asks only for the figures it needs."""

    def squares(self) -> Array:
        """Return the squared norm of each station's part of each column, as [L, B, C]."""

    def gains(self) -> Array:
        """Return each stream's large-scale gain [L, C], which is 0 outside its cluster."""

    def limits(self) -> Array:
        """Return the stations' power limits [L]."""

    def parts(self) -> dict[int, StationColumns]:
        """Return each station's part of the columns, with the channels that it hears."""


class AdaptedScheme(NamedTuple):
    """How a scheme runs under a rule."""

    contract: Contract
    prescaled: bool = False  # the columns' norms are estimated first, and the symbols scaled


class PowerRule:
    """The rule `common`, and the base of all others.

    The columns stay as they are, and one alpha scales them all. This is the rule of Wen, Chen, Wong
    and Ting (arXiv 1303.6387).
    """

    name = "common"
    # What the rule needs of each station. A scheme that solves elsewhere must carry it there.
    needs: frozenset[Need] = frozenset()
    keeps_powers = False  # the scheme sets the powers, so an alpha below 1 is worth a warning

    # Before a run.

    def adapt(self, contract: Contract) -> AdaptedScheme:
        """Return the scheme's contract with what this rule adds to it."""
        if contract.scales == "norms":  # such a scheme scales its columns only under `stream`
            contract = contract.but(scales=None)
        return AdaptedScheme(contract)

    def sends_messages_for(self, contract: Contract) -> bool:
        """Return whether the rule sends messages for a scheme that has none of its own."""
        return contract.output == "weights"

    def links_used(self, serving: Array) -> Array:
        """Return the links whose channels enter the rule, from the mask of those that serve."""
        return serving

    def coupled_streams(self, streams: int) -> int:
        """Return the side of the dense matrix that the rule solves, or 0 if it has none."""
        return 0

    def agreement_varies(self) -> bool:
        """Return whether the rule's messages differ in number from one precoder to another."""
        return False

    # Units. Stations work on channels that were divided by sqrt(beta).

    def symbol_factors(self, channel_unit: float, user_units: Array) -> Array:
        """Return the factors on the users' symbols that leave x as it is in those units.

        Each user's channel was divided by its entry of `user_units`. `channel_unit` is one such
        divisor for the whole network.
        """
        return channel_unit / user_units

    def x_unit(self, channel_unit: float, contract: Contract) -> float:
        """Return the divisor that brings the stations' x back to the user's units."""
        return channel_unit

    def in_user_units(self, weights: Array, beta: Array) -> Array:
        """Return the stations' weights [B, links, M, N] in the user's units."""
        return np.asarray(weights / np.sqrt(beta)[:, None, None])

    # Precoded symbols.

    def scales_symbols(self) -> bool:
        """Return whether a scheme that yields no precoder must scale each stream's symbols."""
        return False

    def stream_scales(self, find: Callable[[], T]) -> T | None:
        """Return the streams' scales that `find` gives, or None if all streams share one."""
        return None

    # A precoder whose columns reach every station.

    def column_scales(self, columns: PrecoderColumns, hardening: bool) -> Asking[Array | None]:
        """Return each column's scale [B or 1, C], or None to leave them. Alpha then follows.

        With `hardening`, users know only their mean effective channel over the batch.
        """
        yield from ()
        return None

    def column_mask(self, connected: Array) -> Array | float:
        """Return a factor that is 0 for the columns that stations must not send, and else 1.

        `connected` [C] is true for the columns of the users in these stations' part of the network.
        """
        return 1.0

    def highest_load(self, loads: Array, contract: Contract) -> Asking[float]:
        """Return the highest load in the network, from these stations' `loads`."""
        if contract.pattern == "nobody":
            return float(loads.max())
        return (yield from _network_maximum(loads, "data"))

    def alpha(self, load: float) -> float | None:
        """Return the factor that brings the fullest station to its limit, if there is one."""
        if 0 < load < np.inf:
            return float(load**-0.5)
        return None

    # Weights, whose columns keep to the users' clusters.

    def direction_scales(self, site: Site, directions: Array, lone: bool) -> Asking[Array]:
        """Return the scales [B or 1, U, M] of directions [B, U, M, N].

        A `lone` station has found its directions without any message.
        """
        squares = np.vecdot(directions, directions).real
        return (yield from self.agree_on_scales(site, squares, "channel"))

    def agree_on_scales(self, site: Site, squares: Array, traffic: Traffic) -> Asking[Array]:
        """Return the scales of directions from their squared norms [B, U, M] at each station."""
        yield from ()
        return np.ones(squares.shape)

    def column_figures(self, squares: Array, gains: Array) -> Array:
        """Return the rows of figures that a station reports on its part of some columns.

        `squares` [B, ...] are that part's squared norms, and `gains` [...] its large-scale gains.
        """
        return squares

    def initial_scales(self, total: Array, peak: Array) -> tuple[Array, Array]:
        """Return each column's first scale, and its claim.

        A claim is a power that each of the column's stations sets aside for it, even one that
        spends less on it. `total` is the sum of the stations' `column_figures`, and `peak` the
        largest of their first rows.
        """
        return np.ones(peak.shape), np.zeros(peak.shape)

    def raise_to_limits(
        self, site: Site, powers: Array, traffic: Traffic = "channel"
    ) -> Asking[Array]:
        """Return the factor [U, 1] for each user that its fullest station allows.

        `powers` [U, M] are the mean powers that a station has set aside for its streams so far.
        """
        yield from ()
        return np.ones((len(powers), 1))

    def cut_to_limits(self, site: Site, weights: Array) -> Array:
        """Return weights that were scaled for a mean power, cut back where they pass a limit."""
        return weights

    def finish_weights(self, site: Site, weights: Array) -> Asking[Array]:
        """Return the weights [B, U, M, N] after any step that needs them complete."""
        yield from ()
        return weights

    def highest_load_of_weights(self, loads: Array, lone: bool = False) -> Asking[float]:
        """Return the load from which alpha follows, from these stations' `loads`.

        A `lone` scheme sends no message of its own.
        """
        return (yield from _network_maximum(loads, "channel"))


class UnitFreeRule(PowerRule):
    """The base of the rules whose output is in the units of the power limits already.

    The units in which the stations compute then drop out, so nothing is converted back.
    """

    def symbol_factors(self, channel_unit: float, user_units: Array) -> Array:
        return np.ones(user_units.shape)

    def x_unit(self, channel_unit: float, contract: Contract) -> float:
        return 1.0

    def in_user_units(self, weights: Array, beta: Array) -> Array:
        return weights


class OwnPowersRule(UnitFreeRule):
    """The rule `own`: the scheme's powers are kept, and only checked against the limits.

    The scheme's output is what its stations transmit, in the units of `site.limit`. If a station
    would pass its limit, one alpha below 1 scales all of them down. Nothing is ever raised.
    """

    name = "own"
    keeps_powers = True

    def adapt(self, contract: Contract) -> AdaptedScheme:
        # RZF fixes the size of x as well as its direction, so a distance from it would mislead.
        contract = super().adapt(contract).contract
        return AdaptedScheme(contract.but(target=None, baseline=False))

    def sends_messages_for(self, contract: Contract) -> bool:
        return False

    def highest_load_of_weights(self, loads: Array, lone: bool = False) -> Asking[float]:
        if lone:  # it can keep to its own limit, and a mere check must not make it cooperate
            return float(loads.max())
        return (yield from super().highest_load_of_weights(loads))

    def alpha(self, load: float) -> float | None:
        alpha = super().alpha(load)
        if alpha is None:
            return None
        return min(alpha, 1.0)


class UnitNormRule(PowerRule):
    """The option `unit_norm`, which is Sionna's rule: columns of unit norm, then one alpha."""

    def sends_messages_for(self, contract: Contract) -> bool:
        return True

    def x_unit(self, channel_unit: float, contract: Contract) -> float:
        if contract.scales == "columns":  # the unit dropped out when the scheme scaled them
            return 1.0
        return channel_unit

    def column_scales(self, columns: PrecoderColumns, hardening: bool) -> Asking[Array | None]:
        total = yield from Reduce(columns.squares())
        return inverse_root(total)

    def column_mask(self, connected: Array) -> Array | float:
        # A codec leaves noise in the columns of other parts, which this rule would raise.
        return connected

    def initial_scales(self, total: Array, peak: Array) -> tuple[Array, Array]:
        return inverse_root(total), np.zeros(peak.shape)


class PerStreamRule(UnitFreeRule, UnitNormRule):
    """The base of the rules that set each stream's power anew. Units then drop out."""

    def adapt(self, contract: Contract) -> AdaptedScheme:
        contract = super().adapt(contract).contract
        contract = contract.but(needs=contract.needs | self.needs)
        if contract.output == "symbols" and contract.scales != "columns":
            contract = contract.but(output="rows")  # the rule needs the columns themselves
        return AdaptedScheme(contract)

    def scales_symbols(self) -> bool:
        return True

    def stream_scales(self, find: Callable[[], T]) -> T | None:
        return find()

    def highest_load(self, loads: Array, contract: Contract) -> Asking[float]:
        return (yield from _network_maximum(loads, "data"))

    def highest_load_of_weights(self, loads: Array, lone: bool = False) -> Asking[float]:
        yield from ()
        return 1.0  # the weights are at the limits already, so alpha is 1


class ClusterAgreementRule(PerStreamRule):
    """The base of the rules on which the stations of each user agree among themselves.

    That takes two hops between neighbours. In the first they swap figures on their common users'
    columns, and scale each column. In the second they swap their loads, and raise it.
    """

    def agree_on_scales(self, site: Site, squares: Array, traffic: Traffic) -> Asking[Array]:
        figures, shape_sent = self._figures_to_send(site, squares)
        outgoing = {
            pair: figures[:, links][:, site.real[links]].reshape(shape_sent)
            for pair, links in site.shared_links.items()
        }
        arrived = yield from Send.of(outgoing, traffic, "reals")

        total = figures.copy()
        peak = figures[0].copy()
        for (station, neighbour), links in site.shared_links.items():
            real = site.real[links]
            theirs = np.zeros((len(figures), *real.shape))
            theirs[:, real] = arrived[neighbour, station][0].reshape(len(figures), -1)
            total[:, links] += theirs
            peak[links] = np.maximum(peak[links], theirs[0])

        scale, claims = self.initial_scales(total, peak)
        mean_powers = np.maximum((squares * scale**2).mean(0), claims)
        raising = yield from self.raise_to_limits(site, mean_powers, traffic)
        return np.asarray(scale * raising)

    def raise_to_limits(
        self, site: Site, powers: Array, traffic: Traffic = "channel"
    ) -> Asking[Array]:
        loads = site.load(powers)
        neighbours: dict[int, list[int]] = {}
        for station, neighbour in site.shared_links:
            neighbours.setdefault(station, []).append(neighbour)
        messages = [
            Message(station, neighbours[station], [loads[links.start]])
            for station, links in site.each
            if station in neighbours
        ]
        arrived = yield from Send(
            (("reals", traffic),),
            messages,
            {(neighbour, station): [(1,)] for station, neighbour in site.shared_links},
        )

        highest_loads = loads.copy()
        for (station, neighbour), links in site.shared_links.items():
            neighbours_load = arrived[neighbour, station][0]
            highest_loads[links] = np.maximum(highest_loads[links], neighbours_load)
        return inverse_root(highest_loads)

    def cut_to_limits(self, site: Site, weights: Array) -> Array:
        loads = site.load(np.vecdot(weights, weights).real.mean(0))
        return np.asarray(weights / np.sqrt(np.maximum(loads, 1))[..., None])

    def _figures_to_send(self, site: Site, squares: Array) -> tuple[Array, tuple[int, ...]]:
        """Return the figures [rows, U, M], and the shape in which a neighbour's part travels."""
        return squares, (len(squares), -1)


class StreamRule(ClusterAgreementRule):
    """The rule `stream`: columns of unit norm in each batch entry, then raised to the limits."""

    name = "stream"

    def adapt(self, contract: Contract) -> AdaptedScheme:
        if contract.scales == "norms":
            contract = contract.but(scales="columns")
        if contract.output != "symbols" or contract.scales:
            return AdaptedScheme(contract)
        # It precodes symbols and cannot scale them. `column_norms.py` can estimate the norms of
        # RZF's columns for it. A scheme with another aim must form its columns.
        if contract.target or contract.baseline:
            return AdaptedScheme(contract, prescaled=True)
        return AdaptedScheme(contract.but(output="rows"))

    def direction_scales(self, site: Site, directions: Array, lone: bool) -> Asking[Array]:
        gram = site.per_user.hermitian_product(directions, adjoint(directions))
        sums = yield from Share(covariances=gram, coding=Coding(exact=True))
        scale = inverse_root(np.einsum("...ii->...i", sums.covariances).real)
        mean_powers = (np.vecdot(directions, directions).real * scale**2).mean(0)
        raising = yield from self.raise_to_limits(site, mean_powers)
        return np.asarray(scale * raising)


class FractionalRule(ClusterAgreementRule):
    """The rule `fractional`, which shares out power by the links' large-scale gains.

    It is from Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive
    MIMO". In their (7.43), column k's power is in proportion to (omega_k gain_k)^(-1/2). Here
    gain_k is the sum of the gains over its cluster, and omega_k the largest share of its squared
    norm that one station has. A lone station follows (6.36): it splits its own power in
    proportion to the roots of its gains. All norms are means over the batch.
    """

    name = "fractional"
    needs = frozenset({"gains"})

    def sends_messages_for(self, contract: Contract) -> bool:
        return contract.output != "weights"

    def alpha(self, load: float) -> float | None:
        alpha = super().alpha(load)
        if alpha is None:
            return None
        return min(alpha, 1.0)  # the rule has set the powers, so they are only ever cut

    def column_figures(self, squares: Array, gains: Array) -> Array:
        return np.stack([squares.mean(0), gains])

    def initial_scales(self, total: Array, peak: Array) -> tuple[Array, Array]:
        squared_norm, gain = total
        omega = divide_or_zero(peak, squared_norm)
        power = inverse_root(omega * gain)
        return np.sqrt(power) * inverse_root(squared_norm), power * omega

    def column_scales(self, columns: PrecoderColumns, hardening: bool) -> Asking[Array | None]:
        gains = columns.gains()
        figures = self.column_figures(columns.squares().swapaxes(0, 1), gains)
        total = yield from Reduce(np.hstack(list(figures)))
        peak = yield from Reduce(figures[0], np.maximum)
        scale, claims = self.initial_scales(total.reshape(2, -1), peak)

        serves = gains > 0
        loads = serves @ claims / columns.limits()
        highest_loads = yield from Reduce(serves * loads[:, None], np.maximum)  # [C]
        return np.asarray(scale * inverse_root(highest_loads))[None]

    def direction_scales(self, site: Site, directions: Array, lone: bool) -> Asking[Array]:
        if not lone:
            return (yield from super().direction_scales(site, directions, lone))
        squares = np.vecdot(directions, directions).real.mean(0)
        if directions is site.h and site.strengths is not None:
            # The book's maximum ratio, (6.26), takes the expected norm.
            squares = site.strengths[:, None] * site.real
        root_gains = np.sqrt(site.need("gains"))[:, None] * site.real
        powers = divide_or_zero(root_gains, site.load(root_gains))
        return np.asarray(np.sqrt(powers) * inverse_root(squares))

    def _figures_to_send(self, site: Site, squares: Array) -> tuple[Array, tuple[int, ...]]:
        gains = site.need("gains")[:, None] * site.real
        # Sent flat, since means must not look as if they grew with the batch.
        return self.column_figures(squares, gains), (-1,)


class MaxMinRule(PerStreamRule):
    """The rule `max-min`: one SINR for all streams, as high as the limits allow.

    `balancing.py` has the equations and the messages.
    """

    name = "max-min"
    needs = frozenset({"heard"})

    def links_used(self, serving: Array) -> Array:
        return np.ones_like(serving)  # every link brings interference

    def coupled_streams(self, streams: int) -> int:
        return streams

    def agreement_varies(self) -> bool:
        return True

    def initial_scales(self, total: Array, peak: Array) -> tuple[Array, Array]:
        # Columns keep their norms, since the hardening bound punishes a scale for each draw.
        return np.ones(peak.shape), np.zeros(peak.shape)

    def column_scales(self, columns: PrecoderColumns, hardening: bool) -> Asking[Array | None]:
        by_station = yield from balance(columns.parts(), hardening)
        return next(iter(by_station.values()))  # each station has all columns

    def highest_load(self, loads: Array, contract: Contract) -> Asking[float]:
        if contract.scales == "columns":
            return (yield from super().highest_load(loads, contract))
        return 1.0  # `column_scales` has filled the fullest station

    def finish_weights(self, site: Site, weights: Array) -> Asking[Array]:
        assert site.around
        heard = heard_channels_of(site)
        parts = {}
        for station, links in site.each:
            columns = adjoint(weights[:, links][:, site.real[links]])
            served = site.around.served[station]
            processor = site.processor_of(station)
            parts[station] = StationColumns(heard[station], served, columns, processor)
        by_station = yield from balance(parts, site.hardening)

        scale = np.zeros(weights.shape[:3])
        for station, links in site.each:
            scale[:, links][:, site.real[links]] = by_station[station]
        return np.asarray(weights * scale[..., None])


POWER_RULES = {
    rule.name: rule
    for rule in (PowerRule(), StreamRule(), FractionalRule(), MaxMinRule(), OwnPowersRule())
}
_UNIT_NORM = UnitNormRule()


def power_rule_of(method: Method) -> PowerRule:
    """Return the power rule that a run's options name."""
    if method.unit_norm:
        return _UNIT_NORM
    return POWER_RULES[method.power or "common"]


def _network_maximum(loads: Array, traffic: Traffic) -> Asking[float]:
    """Return the highest load in the network, from the `loads` [L] of these stations."""
    highest = yield from Reduce(loads[:, None], np.maximum, traffic)
    return float(highest.max())


def answer_locally(steps: Asking[T]) -> T:
    """Follow a step of a rule at one place that has all stations' figures, and return its result.

    No message is sent: its reductions and sweeps are answered on the spot.
    """
    try:
        request = next(steps)
        while isinstance(request, Reduce | TreeSweep):
            if isinstance(request, Reduce):
                request = steps.send(request.combine.reduce(request.values))
            else:
                request = steps.send(_along_a_chain(request))
    except StopIteration as end:
        answer: T = end.value
        return answer
    raise TypeError(f"a {type(request).__name__} needs stations to answer it")


def _along_a_chain(sweep: TreeSweep) -> dict[int, Any]:
    """Answer a sweep as if the stations were on a chain, with the first as its root."""
    stations = list(sweep.steps)
    if sweep.inward:
        stations.reverse()
    last_result: dict[int, Any] = {}  # what the last step returned, under its station's number
    for station in stations:
        arrived = {}
        for sender, result in last_result.items():
            arrived[sender] = result[station] if isinstance(result, dict) else result
        last_result = {station: sweep.steps[station](arrived)}
    return last_result
