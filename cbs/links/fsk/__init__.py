"""Packets in two-tone FSK, framed as by a CC1101 transceiver."""
