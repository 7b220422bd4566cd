"""Signs that a table of positions holds something else than we take it for."""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.readers import vocabulary
from orchestrator.readers.columns import HeadedTable

HIGHEST_USUAL_MAST_M = 150
MOST_STRETCH = 0.02  # of a distance from east to west, on our flat map
NEAR_ZERO_DEG = 1  # a network within this of latitude 0 and longitude 0 may really be there


def position_warnings(table: HeadedTable, heights_m: Array, is_station: Array) -> list[str]:
    """Return the warnings on a table of stations. The arrays are for its rows and any users'."""
    warnings = []
    measured = [title for title in table.header if vocabulary.received_power_word(title)]
    if measured and is_station.all():
        warnings.append(
            f"{table.name} has a column {measured[0]!r}, so its rows seem to be measurements, but "
            "each was taken for a station. To use them as gains, save them with the columns ue, "
            "bs and rsrp, and give --gains db."
        )

    heights_m = np.nan_to_num(heights_m)
    highest_m = heights_m[is_station].max() - heights_m[~is_station].max(initial=0)
    if highest_m > HIGHEST_USUAL_MAST_M:
        warnings.append(
            f"A station of {table.name} stands {highest_m:.0f} m above the users. If its heights "
            "are above the sea, give heights above the ground."
        )
    return warnings


def projection_warnings(tables: list[HeadedTable], lon: Array, lat: Array) -> list[str]:
    """Return a warning if one flat map distorts these degrees, which are all the tables' rows.

    Raise `InputError` for a far row at 0, 0, which is how databases write an unknown position.
    """
    places = [f"{table.name}, line {line}" for table in tables for line in table.lines]
    from_zero_deg = np.hypot(lon, lat)
    is_zero = from_zero_deg == 0
    if is_zero.any() and not is_zero.all() and from_zero_deg[~is_zero].min() > NEAR_ZERO_DEG:
        raise InputError(
            f"{places[is_zero.argmax()]}: the position 0, 0 is far from all others, and seems to "
            "stand for an unknown one; correct the row, or remove it"
        )

    stretch = abs(np.cos(np.radians(lat.mean())) / np.cos(np.radians(lat)) - 1).max()
    if stretch <= MOST_STRETCH:
        return []
    farthest = abs(lat - np.median(lat)).argmax()
    return [
        f"The positions are too far apart for one flat map, on which distances err by up to "
        f"{stretch:.0%}. Keep one region; the farthest out is in {places[farthest]}."
    ]
