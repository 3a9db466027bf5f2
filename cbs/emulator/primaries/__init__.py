"""Emulated primary users, one for each link."""

PRIMARIES = {
    "fsk": "cbs.emulator.primaries.fsk:FskPrimary",
    "wifi": "cbs.emulator.primaries.wifi:WifiPrimary",
    "nr-pucch0": "cbs.emulator.primaries.nr_pucch0:Pucch0Primary",
}
