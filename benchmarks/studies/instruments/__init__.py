"""Instruments with many values: arms, a continuous score, judges, and several at once."""
