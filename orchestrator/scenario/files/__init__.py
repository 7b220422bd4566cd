"""Readers for users' files. None of them unpickles."""
