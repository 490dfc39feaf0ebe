"""Missing, censored and several outcomes."""
