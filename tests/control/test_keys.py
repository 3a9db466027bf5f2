import pytest
import zmq

from cbs.control import keys
from cbs.errors import InputError
from tests.support import run_cbs


def test_secrets_are_private_and_match_their_public_keys(tmp_path):
    keys.create(tmp_path, ["SU1"])
    assert {p.name: p.stat().st_mode & 0o077 for p in tmp_path.glob("*.key")} == {
        "station.key": 0,
        "su1.key": 0,
    }
    public = zmq.curve_public(keys.read_secret(tmp_path / "su1.key"))
    assert keys.load_station_keys(tmp_path).allowed == {public.decode(): "su1"}


def test_no_key_is_ever_replaced(tmp_path):
    keys.create(tmp_path, ["su1"])
    before = keys.load_station_keys(tmp_path)
    with pytest.raises(InputError, match="su1 has a key already"):
        keys.create(tmp_path, ["su2", "su1"])
    keys.create(tmp_path, [])
    assert keys.load_station_keys(tmp_path) == before


@pytest.mark.parametrize("name", ["../up", "station", "", "a b"])
def test_a_name_that_is_no_sus_makes_no_file(tmp_path, name):
    with pytest.raises(InputError, match="name is"):
        keys.create(tmp_path, [name])
    assert not list(tmp_path.iterdir())


def test_a_secret_that_others_can_read_is_refused(tmp_path):
    keys.create(tmp_path, [])
    (tmp_path / "station.key").chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        keys.load_station_keys(tmp_path)


def test_one_key_cannot_be_two_sus(tmp_path):
    keys.create(tmp_path, ["su1"])
    (tmp_path / "allowed/su2.pub").write_bytes((tmp_path / "allowed/su1.pub").read_bytes())
    with pytest.raises(InputError, match="holds the key of su1 too"):
        keys.allowed_keys(tmp_path)


def test_a_key_that_went_through_notepad_is_the_same_key(tmp_path):
    key = zmq.curve_keypair()[0]
    (tmp_path / "k").write_bytes(f"{key.decode()}\r\n".encode("utf-16"))
    assert keys.read_key(tmp_path / "k") == key


@pytest.mark.parametrize("text", ["", "short", "#" * 40, "é" * 20, "a b" * 13 + "c"])
def test_what_is_not_a_key_is_refused(tmp_path, text):
    (tmp_path / "k").write_text(text)
    with pytest.raises(InputError, match="is not a key"):
        keys.read_key(tmp_path / "k")


def test_the_command_creates_lists_and_revokes(tmp_path):
    assert run_cbs("keys", "create", "su1", "su2", "--dir", tmp_path).returncode == 0
    assert run_cbs("keys", "revoke", "su1", "--dir", tmp_path).returncode == 0
    listed = run_cbs("keys", "list", "--dir", tmp_path).stdout
    assert [line.split()[0] for line in listed.splitlines()] == ["station", "su2"]
    again = run_cbs("keys", "revoke", "su1", "--dir", tmp_path)
    assert (again.returncode, "did you mean 'su2'" in again.stderr) == (2, True)
