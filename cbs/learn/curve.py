"""The PU's loss curve, as every method assumes it. Importing this does not load the compiler."""

CURVE_WIDTH_DB = 1.0
"""Interference destroys a packet with probability Φ(load in dB / this). Measured curves are
between about 0.5 and 2 dB wide."""
