"""Readers for users' files. None of them unpickles.

A file goes one way: its container gives variables, a reading names a variable's axes, and that
gives the channel.
"""
