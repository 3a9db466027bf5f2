"""The operator's socket: a client's mistakes are answered, and the station's own are not hidden."""

import asyncio
import json

import pytest
from pydantic import TypeAdapter

from cbs.daemon import operator
from cbs.daemon.dispatcher import Dispatcher
from cbs.daemon.state_dir import StateDir
from cbs.errors import InputError, InvariantError


class Done(Exception):
    pass


def converse(folder, answer, lines):
    """Send each line on a connection of its own, and return the replies."""
    replies = []

    async def serve_and_ask(state, server):
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(operator.serve(server, answer, tasks))
            for line in lines:
                reader, writer = await asyncio.open_unix_connection(state.socket_path)
                writer.write(line)
                replies.append(await reader.readline())
                writer.close()
            raise Done

    with StateDir(folder) as state, operator.listen(state) as server:
        try:
            asyncio.run(serve_and_ask(state, server))
        except ExceptionGroup as group:
            if crashes := group.split(Done)[1]:
                raise crashes.exceptions[0] from None
    return [json.loads(reply) if reply else None for reply in replies]


def test_a_clients_mistakes_harm_nobody(tmp_path):
    async def answer(request, user_id):
        if request.su:
            raise InputError("no such SU")
        return {"action": request.action}

    lines = [
        b"x" * 5000 + b"\n",
        b"{\n",
        b'{"action": "mute", "su": "a"}\n',
        b'{"action": "mute"}\n',
    ]
    too_long, malformed, refused, taken = converse(tmp_path, answer, lines)
    assert too_long is None
    assert malformed["error"].startswith("malformed request")
    assert (refused, taken) == ({"error": "no such SU"}, {"action": "mute"})


@pytest.mark.parametrize(
    ("fault", "error"),
    [
        (lambda: int("x"), ValueError),
        (lambda: TypeAdapter(int).validate_python("x"), ValueError),
        (lambda: open("/"), OSError),  # noqa: PTH123, SIM115
    ],
)
def test_an_error_of_our_own_stops_the_station(tmp_path, fault, error):
    async def answer(request, user_id):
        fault()

    with pytest.raises(error):
        converse(tmp_path, answer, [b'{"action": "status"}\n'] * 2)


def test_bad_input_from_the_machine_to_its_learner_is_no_refusal():
    def forget(now_s):
        raise InputError("index is 7")

    with pytest.raises(InvariantError, match="index is 7"):
        Dispatcher(None, None, None, None).tell(forget)
