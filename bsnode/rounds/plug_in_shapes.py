"""Checks the shapes of all that a plug-in hands to the engine, before the engine uses any of it.

A wrong shape would otherwise fail deep inside the engine, or broadcast and be scored. Built-in
schemes are held to their shapes by the tests, and their rounds do not pay for these checks.
`Beamformer` checks its own directions, and `exchange.parcels` those parcels that travel.

The checks also note arrays that cost more bytes than their author would think.

Axes: B is the batch, U the users of an instance's stations, M a user's antennas, N a station's
antennas and S the symbols. A vectorized instance serves L stations.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from bsnode.algorithms.base import Algorithm, Transmission
from bsnode.algorithms.contract import Contract
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.requests import Form, Gather, Reduce, Request, Scatter, Send, Share
from bsnode.algorithms.shapes import as_numbers, broadcasts_to, like_channel, wrong_shape
from bsnode.algorithms.site import Site, Sites
from bsnode.errors import InputError

# An imaginary part below this fraction of an array's largest entry is only rounding.
_ROUNDING = 1e-6

REALS_IN_A_SHARE = (
    "shares real values, which travel and are charged as complex numbers. To halve their bytes, "
    "put two into one, as a + 1j * b."
)
REALS_IN_A_SEND = (
    "sends real arrays to neighbours, which travel and are charged as complex numbers. To send "
    'them as doubles, give the swap or the Send the form "reals".'
)
SHORT_TERMS = (
    "shares terms with fewer rows than a user has antennas. They are padded with zeros, and all "
    "rows are charged."
)


class PlugInShapes:
    """The checks for the instances of one group.

    Attributes:
        warnings: The ends of sentences about the scheme. The keys serve as a set that keeps order.
    """

    def __init__(self, contract: Contract, codec: str) -> None:
        self._is_judged = contract.iterative and bool(contract.target)
        self._codec_rounds = codec != "complex128"
        self.warnings: dict[str, None] = {}

    # Requests.

    def checked_requests(self, requests: list[Any], algorithms: list[Algorithm]) -> list[Any]:
        """Return the instances' requests, which are of one kind, with arrays for all numbers."""
        checked: list[Any] = [
            self._checked_request(request, algorithm.site)
            for request, algorithm in zip(requests, algorithms, strict=True)
        ]
        first = checked[0]
        if isinstance(first, Share):
            _check_terms_agree("values", [share.values for share in checked])
            _check_terms_agree("covariances", [share.covariances for share in checked])
        elif isinstance(first, Reduce):
            _check_reductions_agree(checked, isinstance(algorithms[0].site, Sites))
        elif isinstance(first, Send):
            _check_sends_agree(checked)
        return checked

    def _checked_request(self, request: Request, site: Site) -> Request:
        if isinstance(request, Share):
            return self._checked_share(request, site)
        if isinstance(request, Reduce):
            return _checked_reduce(request, site)
        if isinstance(request, Send):
            return self._checked_send(request)
        if isinstance(request, Gather | Scatter) and not isinstance(request.parcels, dict):
            raise InputError(
                f"a {type(request).__name__} takes a dict of parcels by station, "
                f"and not a {type(request.parcels).__name__}"
            )
        return request

    def _checked_share(self, share: Share, site: Site) -> Share:
        if share.values is None and share.covariances is None:
            raise InputError("a Share needs values [B, U, M, S], covariances [B, U, M, M] or both")
        values = None
        if share.values is not None:
            values = self._checked_terms("a Share's values", share.values, site, square=False)
            if not np.iscomplexobj(values) and values.any():  # zeros are only a start
                self.warnings[REALS_IN_A_SHARE] = None
        covariances = None
        if share.covariances is not None:
            name = "a Share's covariances"
            covariances = self._checked_terms(name, share.covariances, site, square=True)
        if share.coding.settle or self._codec_rounds:  # nothing else reads the hints
            self._check_hints(share, site)
        return Share(values, covariances, share.others, share.traffic, coding=share.coding)

    def _checked_terms(self, name: str, value: Any, site: Site, square: bool) -> Array:
        """Return terms [batch, U or 1, up to M, columns]. Any batch and columns can be added up."""
        terms = as_numbers(name, value)
        _, users, m, _ = site.h.shape
        fits = terms.ndim == 4 and terms.shape[1] in (1, users) and terms.shape[2] <= m
        if square and not (fits and terms.shape[2] == terms.shape[3]):
            raise wrong_shape(name, terms.shape, f"[B, U, M, M] = {[*site.h.shape[:3], m]}")
        if not fits:
            raise wrong_shape(name, terms.shape, f"[B, U, M, S] = {list(site.s.shape)}")
        if terms.shape[2] < m:
            self.warnings[SHORT_TERMS] = None
        return terms

    def _check_hints(self, share: Share, site: Site) -> None:
        if share.coding.g is not None:
            self._checked_terms("a Share's g", share.coding.g, site, square=False)
        if share.coding.negligible is not None:
            name = "a Share's negligible sizes"
            shape = as_numbers(name, share.coding.negligible).shape
            wanted = site.h.shape[:2]
            if not shape or len(shape) > 2 or not broadcasts_to(shape, wanted):
                raise wrong_shape(name, shape, f"[B, U] = {list(wanted)}")

    def _checked_send(self, send: Send) -> Send:
        forms = [form for form, _ in send.parts]
        messages = []
        for message in send.messages:
            if message.receivers:  # any other message is never read
                _check_one_for_each_part("arrays in a message", message.arrays, forms)
                arrays = list(map(self._checked_part, message.arrays, forms))
                messages.append(message._replace(arrays=arrays))
        for shapes in send.awaited.values():
            _check_one_for_each_part("awaited shapes for a message", shapes, forms)
        return Send(send.parts, messages, send.awaited)

    def _checked_part(self, value: Any, form: Form) -> Array:
        name = f"a sent array of the form {form!r}"
        array = as_numbers(name, value)
        if form == "reals":
            return _as_reals(name, array)
        if form == "factor" and array.size and array.ndim < 2:
            raise wrong_shape(name, array.shape, "[..., rows, columns]")
        if not np.iscomplexobj(array) and array.any():
            self.warnings[REALS_IN_A_SEND] = None
        return array

    # What a round leaves behind.

    def check_state(self, algorithm: Algorithm) -> None:
        """Check an instance's x after a round, and what the stopping rule reads."""
        site = algorithm.site
        if type(algorithm).transmission is Algorithm.transmission:  # else x may mean anything
            _checked_x("x", algorithm.x, site)
        if not self._is_judged:
            return
        _check_residual("primal", algorithm.primal, site)
        _check_residual("dual", algorithm.dual, site)
        if algorithm.scale is not None:
            shape = as_numbers("scale", algorithm.scale).shape
            if not broadcasts_to(shape, site.s.shape):
                raise wrong_shape("scale", shape, f"[B, U, M, 1] = {[*site.s.shape[:3], 1]}")


def checked_transmission(algorithm: Algorithm) -> Transmission:
    """Return an instance's transmission with each array in its full shape."""
    site = algorithm.site
    transmission = algorithm.transmission()
    if not isinstance(transmission, Transmission):
        raise InputError(
            f"`transmission` must return a Transmission, and not a {type(transmission).__name__}; "
            "wrap it, as in Transmission(self.x)"
        )
    x, scaled, weights, load = transmission
    x = _checked_x("the transmission's x", x, site)
    if scaled is not None:
        scaled = _checked_scales(scaled, batch=len(site.h))
    if weights is not None:
        weights = like_channel("the transmission's weights", weights, site.h)
        weights = np.broadcast_to(weights, site.h.shape)
    if load is not None:
        loads = as_numbers("the transmission's load", load)
        if loads.size != 1:
            raise wrong_shape("the transmission's load", loads.shape, "[], which is one number")
        load = loads.real.item()
    return Transmission(x, scaled, weights, load)


def _checked_x(name: str, value: Any, site: Site) -> Array:
    """Return x as [B, N, S], or from a vectorized instance as [L, B, N, S].

    The antennas may have any axes, such as none for a single one. One batch entry may stand for
    all if they have the same symbols, as in precoder mode.
    """
    x = as_numbers(name, value)
    batch, _, _, n = site.h.shape
    symbols = site.s.shape[3]
    stations = (len(site.stations),) if isinstance(site, Sites) else ()
    full_shape = (*stations, batch, n, symbols)
    if x.shape == full_shape:
        return x

    batches = [batch]
    if (site.s == site.s[:1]).all():
        batches.append(1)
    for entries in batches:
        shape = (*stations, entries, n, symbols)
        has_outer_axes = x.shape[: len(shape) - 2] == shape[:-2] and x.shape[-1:] == (symbols,)
        if has_outer_axes and x.size == math.prod(shape):
            return np.broadcast_to(x.reshape(shape), full_shape)
    axes = "[L, B, N, S]" if stations else "[B, N, S]"
    raise wrong_shape(name, x.shape, f"{axes} = {list(full_shape)}")


def _checked_scales(scaled: Any, batch: int) -> tuple[Array, Array] | None:
    """Return a transmission's keys [streams] and scales [B, streams]."""
    if not isinstance(scaled, tuple | list) or len(scaled) not in (0, 2):
        raise InputError("the transmission's `scaled` must be the pair (keys, scales), or None")
    if not scaled:
        return None
    keys = as_numbers("the transmission's keys", scaled[0])
    scales = as_numbers("the transmission's scales", scaled[1])
    if keys.ndim != 1:
        raise wrong_shape("the transmission's keys", keys.shape, f"[streams] = {[keys.size]}")
    wanted = (batch, len(keys))
    if scales.ndim != 2 or not broadcasts_to(scales.shape, wanted):
        raise wrong_shape(
            "the transmission's scales", scales.shape, f"[B, streams] = {list(wanted)}"
        )
    return keys, np.broadcast_to(scales, wanted)


def _check_residual(name: str, value: Any, site: Site) -> None:
    """Check that `primal` or `dual` is one number, or one for each of an instance's stations."""
    figures = as_numbers(name, value)
    stations = len(site.each)
    if figures.size == 1 or figures.shape[-1:] == (figures.size,) == (stations,):
        return
    wanted = f"[L] = {[stations]}" if isinstance(site, Sites) else "[], which is one number"
    raise wrong_shape(name, figures.shape, wanted)


def _checked_reduce(request: Reduce, site: Site) -> Reduce:
    name = "a Reduce's values"
    values = _as_reals(name, as_numbers(name, request.values))
    if isinstance(site, Sites) and values.shape[:1] != site.stations.shape:
        raise wrong_shape(name, values.shape, f"[L, ...] with L = {len(site.stations)}")
    return dataclasses.replace(request, values=values)


def _as_reals(name: str, array: Array) -> Array:
    """Return an array's real part, or raise `InputError` if that would lose anything."""
    if (
        np.iscomplexobj(array)
        and array.size
        and abs(array.imag).max() > _ROUNDING * abs(array).max()
    ):
        raise InputError(f"{name} must be real; send real and imaginary parts side by side")
    return array.real


def _check_one_for_each_part(name: str, items: Any, forms: list[Form]) -> None:
    if len(items) != len(forms):
        raise InputError(
            f"a Send has {len(items)} {name}, but must have a list of {len(forms)}, "
            "one for each of its parts"
        )


# Stations of one group, side by side. Between daemons no shape travels, and only sizes are checked.


def _check_terms_agree(name: str, terms: list[Array | None]) -> None:
    """Check that all terms have one batch, or a batch of 1, and that values have the same width."""
    shapes = [array.shape for array in terms if array is not None]
    if not shapes:
        return
    widest = max(shapes, key=lambda shape: (shape[0], shape[3]))
    for batch, users, m, columns in shapes:
        wanted_columns = widest[3] if name == "values" else columns
        if batch not in (1, widest[0]) or columns != wanted_columns:
            wanted = [widest[0], users, m, wanted_columns]
            found = (batch, users, m, columns)
            raise wrong_shape(f"a Share's {name}", found, f"{wanted}, to match another station's")


def _check_reductions_agree(requests: list[Reduce], vectorized: bool) -> None:
    station_axes = 1 if vectorized else 0
    shapes = [request.values.shape[station_axes:] for request in requests]
    for shape in shapes:
        if shape != shapes[0]:
            raise wrong_shape(
                "a Reduce's values", shape, f"{list(shapes[0])}, as at another station"
            )


def _check_sends_agree(requests: list[Send]) -> None:
    """Check that each array has as many numbers as its receiver awaits, in whatever shape."""
    awaited = {ends: shapes for request in requests for ends, shapes in request.awaited.items()}
    messages = [message for request in requests for message in request.messages]
    for sender, receivers, arrays in messages:
        for receiver in receivers:
            for array, shape in zip(arrays, awaited.get((sender, receiver), ()), strict=False):
                axes = np.ravel(shape).tolist()
                if -1 not in axes and array.size != math.prod(axes):
                    raise wrong_shape(
                        f"an array from station {sender}",
                        array.shape,
                        f"{axes}, which station {receiver} awaits",
                    )
