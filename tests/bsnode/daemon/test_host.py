import asyncio

import pytest

from bsnode.credentials import Credentials
from bsnode.daemon.host import RunHost
from bsnode.errors import StateError
from tests.dense import TINY, deployment


def test_an_order_to_drop_a_run_may_overtake_its_deployment():
    async def main():
        host = RunHost(Credentials(), 8, is_local=True)
        await host.drop("late")
        with pytest.raises(StateError):
            await host.deploy("late", deployment([0, 1, 2], "paper-small", **TINY))
        assert not host.runs

    asyncio.run(main())
