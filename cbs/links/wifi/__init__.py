"""IEEE 802.11a/g OFDM and 802.11n HT-mixed, 20 MHz wide, with one spatial stream."""
