"""From options and files to a network with channels and symbols."""
