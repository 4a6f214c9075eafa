"""The live link of protocol 7, as far as a unit and its cloud have it in common."""
