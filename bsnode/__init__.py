"""All that runs at a base station."""

__version__ = "0.4.0"
