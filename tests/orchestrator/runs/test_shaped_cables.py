import asyncio

from orchestrator.fleet.providers import LocalProvider
from orchestrator.rest.manager import RunManager
from orchestrator.results.store import Store
from orchestrator.runs.shaped_cables import shaped_cable_options
from orchestrator.spec import parse_spec


def test_a_shaped_run_warns_when_the_testbeds_own_time_dominates(tmp_path):
    """The server is only told of the rates: at the first, a byte takes 8 ps, and then 8 ms."""
    spec = parse_spec({"preset": "paper-small", "stations": 2, "users": 4, "algorithm": "bp"})

    async def results_at(*rates_mbps):
        store = Store(tmp_path)
        manager = RunManager(LocalProvider(), store, max_runs=2)
        results = []
        try:
            for mbps in rates_mbps:
                manager.provider.shaped_cables = shaped_cable_options("star", mbps, store.uploads)
                run = await manager.create(spec)
                await run.start()
                await run.wait(100)
                results.append(run.result())
        finally:
            await manager.close()
        return results

    fast, slow = asyncio.run(results_at(1e6, 1e-3))
    own_ms = 1e3 * fast.backhaul["testbed_seconds"]
    assert any(f"own computing and coding took {own_ms:.3g} ms" in text for text in fast.warnings)
    assert slow.backhaul["testbed_seconds"] > 0
    assert not any("own computing" in text for text in slow.warnings)
