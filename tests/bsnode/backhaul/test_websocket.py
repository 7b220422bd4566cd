"""Our WebSocket ends, against the `websockets` package and servers that are not ours."""

import asyncio
import ssl

import pytest
import trustme
from websockets.asyncio.server import serve

from bsnode.backhaul import meter
from bsnode.backhaul.websocket import DiallingTransport
from bsnode.credentials import Credentials


def dial(server, scheme="http"):
    got, tally = [], [0] * meter.WIDTH
    url = f"{scheme}://127.0.0.1:{server.sockets[0].getsockname()[1]}/"
    return DiallingTransport(got.append, tally, url, Credentials()), got, tally


async def obstacle_of(transport):
    """Dial until the transport knows why it cannot connect, and return that."""
    opening = asyncio.create_task(transport.open())
    async with asyncio.timeout(30):
        while not transport.obstacle:
            await asyncio.sleep(0.01)
    opening.cancel()
    await transport.close()
    return transport.obstacle


def test_pings_fragments_and_a_close_are_answered_and_counted():
    async def main():
        ready, done = asyncio.Event(), asyncio.get_running_loop().create_future()

        async def peer(socket):
            async def pieces():
                yield b"one "
                await (await socket.ping(b"abc"))  # in mid-message, which the RFC allows
                yield b"message"

            await ready.wait()
            await socket.send(pieces())
            await socket.send(b"another")
            await socket.close(1001)
            done.set_result(socket.close_code)

        async with asyncio.timeout(30), serve(peer, "127.0.0.1", 0) as server:
            transport, got, tally = dial(server)
            await transport.open()
            ready.set()
            before = sum(tally)
            await transport.connection.closed
            written = sum(tally) - before
            await transport.close()
            assert await done == 1001
        assert got == [b"one message", b"another"]
        assert written == (2 + 4 + 3) + (2 + 4 + 2)  # a masked pong, and a masked close

    asyncio.run(main())


@pytest.mark.parametrize(("scheme", "words"), [("http", "Upgrade"), ("https", "--tls-ca")])
def test_the_cause_of_a_failed_connection_is_kept(scheme, words):
    async def main():
        context = None
        if scheme == "https":
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            trustme.CA().issue_cert("127.0.0.1").configure_cert(context)

        def plain(connection, request):
            return connection.respond(405, "")

        async with serve(None, "127.0.0.1", 0, process_request=plain, ssl=context) as server:
            transport = dial(server, scheme)[0]
            assert words in await obstacle_of(transport)

    asyncio.run(main())


def test_a_certificate_for_another_name_is_not_put_down_to_the_ca(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("tile-a").configure_cert(context)

    async def main():
        async with serve(None, "127.0.0.1", 0, ssl=context) as server:
            transport = dial(server, "https")[0]
            transport.credentials = Credentials(ca_file=str(tmp_path / "ca.pem"))
            return await obstacle_of(transport)

    assert "its certificate is for another name" in asyncio.run(main())
