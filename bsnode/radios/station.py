"""One station's side of the port: what its radio must give, and what it may be answered.

A radio knows only streams and its own antennas. The engine's inputs go by links and users, with
padding, for all stations of the daemon together. This module translates between the two.

Axes: B is the batch, V the streams whose CSI the station wants, N its antennas and S the symbols.
"""

import numpy as np

from bsnode.algorithms.base import Transmission
from bsnode.algorithms.linalg import Array, adjoint
from bsnode.errors import InputError
from bsnode.exchange.roster import Roster
from bsnode.radios.bodies import RadioRequest
from bsnode.rounds.hearing import heard_streams
from bsnode.wire.control import Deployment

KEPT_BLOCKS = 16  # of a radio's latest CSI


class RadioStation:
    """A station that has a radio.

    Attributes:
        heard: [V] The numbers of the streams whose CSI it wants, rising.
        served: The numbers of those streams that it serves.
        columns: The streams that its weights are for, or None in symbol mode.
        symbols: S, or None unless it is answered with precoded symbols.
        last_block: The latest block that its radio has asked for, or -1.
        last_weights: Its weights from the latest block that was finished, with that block's number.
    """

    def __init__(self, run: Deployment, roster: Roster, index: int, output: str) -> None:
        """Describe the roster's station at `index`, under a contract with this `output`."""
        assert run.inputs.s is not None
        self.number = int(roster.station_number[index])
        self.antennas = int(roster.station_antennas[index])
        self.power_limit = float(roster.power_limit[index])
        self.batch = len(run.inputs.s)
        self.last_block = -1
        self.last_weights: tuple[int, Array] | None = None
        self._csi_by_block: dict[int, Array] = {}

        # For each served stream: its link in the roster, and its user's antenna.
        links = np.flatnonzero(roster.link_station == index)
        self._link, self._antenna = _by_stream(links, roster.user_antennas[links])
        self._input_link = roster.input_link[self._link]
        self._input_user = roster.input_user[self._link]
        self.served = roster.streams[self._link, self._antenna]
        first_antenna = int(roster.station_antennas[:index].sum())
        self._antenna_rows = slice(first_antenna, first_antenna + self.antennas)

        # For each heard stream: its link in the inputs, and its user's antenna.
        self.heard = self.served
        self._heard_link = self._input_link
        self._heard_antenna = self._antenna
        if run.hearing:
            is_hosted = np.isin(run.hearing.station, run.stations.number)
            rows = np.flatnonzero(run.hearing.station[is_hosted] == self.number)
            user_antennas = run.hearing.user_antennas[is_hosted][rows]
            self.heard = heard_streams(run, np.array([self.number]))
            self._heard_link, self._heard_antenna = _by_stream(rows, user_antennas)
        self.served_rows = np.searchsorted(self.heard, self.served)  # on the V axis

        self.symbols: int | None = None
        self.columns: Array | None = None
        if output == "symbols":
            self.symbols = run.inputs.s.shape[3]
        elif output == "rows":
            self.columns = np.arange(run.streams)
        else:
            self.columns = self.served

    # What the radio gives.

    def checked(self, request: RadioRequest) -> RadioRequest:
        """Return a request with zeros for the links that were not measured, or raise."""
        h = request.h
        self._check_shape("h", h, "antennas", self.antennas)
        if not np.isfinite(h).all():
            if np.isinf(h).any():
                raise InputError("h holds an infinite number; mark an unmeasured link with NaN")
            unmeasured_links = self._heard_link[np.isnan(h).any((0, 2))]
            h[:, np.isin(self._heard_link, unmeasured_links)] = 0

        if self.symbols is None:
            if request.s is not None:
                raise InputError("this run answers with weights, and takes no symbols; leave s out")
        elif request.s is None:
            raise InputError(
                "this run precodes symbols, so give s as [batch, heard streams, symbols]; for "
                "weights, create the run with --precoder"
            )
        else:
            self._check_shape("s", request.s, "symbols", self.symbols)
            if not np.isfinite(request.s).all():
                raise InputError("s holds a NaN or an infinite number; give finite symbols")
        return request

    def _check_shape(self, name: str, array: Array, last_axis: str, length: int) -> None:
        wanted = (self.batch, len(self.heard), length)
        if array.shape != wanted:
            raise InputError(
                f"{name} has the shape {list(array.shape)}, and station {self.number} takes "
                f"[batch, heard streams, {last_axis}] = {list(wanted)}"
            )

    def keep_csi(self, block: int, h: Array) -> None:
        """Remember the CSI [B, V, N] of a block that is later than all before."""
        self.last_block = block
        self._csi_by_block[block] = h
        if len(self._csi_by_block) > KEPT_BLOCKS:
            del self._csi_by_block[next(iter(self._csi_by_block))]

    def csi_for(self, block: int) -> tuple[int, Array] | tuple[None, None]:
        """Return the number and the CSI of this block, or else of the latest one before it."""
        for number in reversed(self._csi_by_block):
            if number <= block:
                return number, self._csi_by_block[number]
        return None, None

    def write_csi(self, h: Array, inputs: dict[str, Array]) -> None:
        """Put CSI [B, V, N] into the daemon's inputs `h`, and `heard` if the scheme needs that."""
        n = self.antennas
        inputs["h"][:, self._input_link, self._antenna, :n] = h[:, self.served_rows]
        if "heard" in inputs:
            inputs["heard"][:, self._heard_link, self._heard_antenna, :n] = h

    def write_symbols(self, s: Array, inputs: dict[str, Array]) -> None:
        """Put the symbols [B, served streams, S] into the daemon's input `s`."""
        inputs["s"][:, self._input_user, self._antenna] = s

    # What the radio gets.

    def output_of(self, transmission: Transmission, factor: Array | float) -> Array | None:
        """Return its part [B, N, columns] of a group's output times `factor`, within its limit.

        That is x or the weights. Return None if a number in it is not finite.
        """
        if transmission.weights is None:
            output = transmission.x[:, self._antenna_rows] * factor
        else:
            by_stream = transmission.weights[:, self._link, self._antenna, : self.antennas]
            output = adjoint(by_stream) * factor

        # A precoder's columns all transmit at once, and symbols take turns.
        channel_uses = self.batch * (self.symbols or 1)
        load = np.vdot(output, output).real / channel_uses / self.power_limit
        if not np.isfinite(load):
            return None
        if load > 1:  # by a codec's rounding, or since the stations have not agreed on their power
            output = output / np.sqrt(load)
        return np.asarray(output)


def _by_stream(links: Array, user_antennas: Array) -> tuple[Array, Array]:
    """Return each link once for each antenna of its user, and those antennas' numbers."""
    first_streams = np.cumsum(user_antennas) - user_antennas
    antennas = np.arange(user_antennas.sum()) - np.repeat(first_streams, user_antennas)
    return np.repeat(links, user_antennas), antennas
