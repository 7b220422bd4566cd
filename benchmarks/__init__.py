"""Ratios taken side by side in one run. docs/performance.md gives the method of each."""
