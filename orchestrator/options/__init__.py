"""The options of a run.

`groups.py` declares each option once. `compatibility.py` is the table of which options go
together, and `schemes.py` applies that table to a scheme. `settings.py` turns the options into the
small frozen values that the rest of the program reads.
"""
