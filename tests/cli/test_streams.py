"""Commands whose output has nowhere to go."""

import os
import subprocess
from pathlib import Path

import pytest

from cbs.cli.main import main
from tests.support import CBS, ROOT


def exit_code(folder, words, output, **environment):
    env = os.environ | {"PYTHONPATH": str(ROOT), **environment}
    done = subprocess.run([*CBS, *words.split()], cwd=folder, stdout=output, stderr=output, env=env)
    return done.returncode


@pytest.fixture
def folder(tmp_path):
    assert main(["init", str(tmp_path), "--keys", "--sus", "2"]) == 0
    return tmp_path


@pytest.fixture
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


@pytest.mark.parametrize(
    ("words", "code"),
    [
        ("--help", 0),
        ("nonsense", 2),
        ("status --watch", 0),
        ("status", 3),
        ("check su1.toml absent.toml", 2),
    ],
)
def test_a_reader_that_leaves_does_not_change_the_exit_code(folder, closed_pipe, words, code):
    assert exit_code(folder, words, closed_pipe) == code


def test_a_full_disk_is_a_failure(folder):
    with Path("/dev/full").open("w") as full:
        assert exit_code(folder, "keys list", full) == 1


def test_a_name_that_the_terminal_cannot_show_is_no_failure(folder):
    assert exit_code(folder, "init büro", subprocess.DEVNULL, PYTHONIOENCODING="ascii") == 0
