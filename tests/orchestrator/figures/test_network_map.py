import numpy as np

from orchestrator.figures.network_map import _schematic_users


def test_no_user_without_a_station_hides_another():
    places = _schematic_users([[]] * 100, np.array([[0.0, 1.0]]))
    assert len(np.unique(places, axis=0)) == 100
