import pytest

from tests.support.opcua import OPEN, on_a_table


@pytest.fixture
async def served(tmp_path):
    """An open server on a table with one actuator."""
    async with on_a_table(tmp_path, **OPEN) as served:
        yield served


@pytest.fixture
async def client(served):
    async with await served.client() as client:
        yield client
