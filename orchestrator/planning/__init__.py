"""From a scenario to anchors, trees, placement and each daemon's assignment."""
