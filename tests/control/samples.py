"""The smallest valid messages."""

REPORT = {
    "version": 1,
    "type": "report",
    "su": "su1",
    "session": "s",
    "serial": 1,
    "token": "t",
    "radio": {"max_power_dbm": 20, "dead_man": True},
    "power_mw": 0,
}
COMMAND = {
    "version": 1,
    "type": "command",
    "su": "su1",
    "epoch": "e",
    "seq": 1,
    "token": "t",
    "power_mw": 1,
    "lease_s": 1,
}
