"""An agent written from docs/protocol.md alone, with nothing but pyzmq.

python minimal_agent.py su1 tcp://127.0.0.1:5570 [su1.key station.pub]
"""

import json
import secrets
import sys
import time
from pathlib import Path

import zmq

MAX_POWER_DBM = 10.0


def set_radio(power_mw: float, valid_for_s: float) -> None:
    """Put your radio here. It must stop by itself after `valid_for_s`, even if we die."""
    print(json.dumps({"power_mw": power_mw, "valid_for_s": valid_for_s}), flush=True)


def has_data() -> bool:
    """Say whether your radio has anything to send. It must be on the air for as long as it has."""
    return True


def main(name: str, address: str, key_file: str = "", station_key_file: str = "") -> None:
    socket = zmq.Context().socket(zmq.DEALER)
    socket.immediate, socket.linger = True, 0
    if key_file:
        secret = Path(key_file).read_bytes().strip()
        socket.curve_secretkey, socket.curve_publickey = secret, zmq.curve_public(secret)
        socket.curve_serverkey = Path(station_key_file).read_bytes().strip()
    socket.connect(address)

    radio = {"max_power_dbm": MAX_POWER_DBM, "dead_man": True}
    report = {"version": 1, "type": "report", "su": name, "session": secrets.token_hex(8)}
    report |= {"radio": radio, "serial": 0, "epoch": None, "seq": 0, "power_mw": 0, "breaks": 0}
    issued_s: dict[str, float] = {}
    obeyed_s = until_s = 0.0
    set_radio(0.0, 0.0)

    while True:
        message = socket.recv_json() if socket.poll(100) else {}
        now_s = time.monotonic()
        idle = not has_data()
        if report.get("idle") and not idle:
            issued_s.clear()
        report["idle"] = idle
        if report["power_mw"] and (idle or now_s >= until_s):
            set_radio(0.0, 0.0)
            report |= {"power_mw": 0, "breaks": report["breaks"] + 1}

        if message.get("type") == "refusal":
            print(message["reason"], file=sys.stderr)
        elif message.get("type") == "command" and (message["version"], message["su"]) == (1, name):
            token_s = issued_s.get(message["token"], 0.0)
            same_station = message["epoch"] == report["epoch"]
            newer = message["seq"] > report["seq"] if same_station else token_s > obeyed_s
            end_s = token_s and token_s + message["lease_s"]
            if newer and (message["power_mw"] == 0 or end_s > now_s):
                power_mw = 0 if idle else min(message["power_mw"], 10 ** (MAX_POWER_DBM / 10))
                set_radio(power_mw, max(0.0, end_s - now_s))
                report |= {"epoch": message["epoch"], "seq": message["seq"], "power_mw": power_mw}
                obeyed_s, until_s = max(obeyed_s, token_s), end_s

        issued_s = {token: at_s for token, at_s in issued_s.items() if now_s - at_s < 30}
        report |= {"serial": report["serial"] + 1, "token": secrets.token_hex(12)}
        issued_s[report["token"]] = now_s
        if socket.poll(0, zmq.POLLOUT):
            socket.send_json(report)


if __name__ == "__main__":
    main(*sys.argv[1:])
