"""Error, rates, bytes and time. The stations see none of this."""
