"""Ratios taken side by side in one run. README.md here says what each compares."""
