import asyncio
import json

import pytest

from bsnode.credentials import Credentials
from bsnode.errors import PeerError
from orchestrator.fleet.supply import Found, Need


def test_many_stations_get_a_few_daemons(on_daemons):
    result = on_daemons("line", stations=129, users=130, algorithm="central")
    assert (result.status, 2 <= result.control["daemons"] <= 8) == ("converged", True)


@pytest.mark.parametrize(
    ("info", "older"),
    [
        ({"version": "0.1.0", "wire_version": 1}, "that daemon"),
        ({"version": "9.0.0", "wire_version": 1, "control_version": 9}, "the orchestrator"),
    ],
)
def test_a_daemon_of_another_release_is_named_with_what_to_upgrade(info, older):
    async def answer(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n" + json.dumps(info).encode())
        writer.close()

    async def deploy():
        async with await asyncio.start_server(answer, "127.0.0.1", 0) as daemon:
            url = f"http://127.0.0.1:{daemon.sockets[0].getsockname()[1]}"
            await Found([url], [], Credentials()).nodes(Need("run", 2, None, 5))

    with pytest.raises(PeerError, match=f"127.0.0.1.*release {info['version']}.*upgrade {older}"):
        asyncio.run(deploy())
