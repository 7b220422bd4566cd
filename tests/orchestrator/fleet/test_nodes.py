import asyncio

import httpx
import pytest

from bsnode.credentials import Credentials
from bsnode.errors import PeerError
from bsnode.wire.control import Order
from orchestrator.fleet.nodes import RemoteNode


def test_a_connection_error_without_a_text_is_named_by_its_type():
    def reset(request):
        raise httpx.ReadError("")  # as httpx reports a connection that the peer has reset

    async def advance():
        node = RemoteNode("run", "http://127.0.0.1", "", Credentials(), timeout_s=5)
        await node.client.aclose()
        transport = httpx.MockTransport(reset)
        async with httpx.AsyncClient(base_url=node.url, transport=transport) as node.client:
            await node.advance(Order(to=1))

    with pytest.raises(PeerError, match=r"cannot be reached \(ReadError\)"):
        asyncio.run(advance())
