"""The options of a run: their groups, which of them go together, and the values made of them."""
