"""An OPC UA client, as a process: `python -m benchmarks.client watch|browse|subscribe URL DEVICE...`.

It prints one line of JSON when its job is done. `watch` then stays subscribed to the positions.
"""

import asyncio
import gc
import json
import logging
import os
import sys
import time
from typing import Any

from asyncua import ua
from asyncua.client.client import Client
from asyncua.ua.object_ids import ObjectIds

from benchmarks.scenarios import POSITION, PROFILE
from bridge.profiles.library import Library

SUBSCRIBED_POINTS = 20_000
_BROWSED_AT_ONCE, _SUBSCRIBED_AT_ONCE = 1000, 5000


class _FirstValues:
    def __init__(self, count: int, only_good: bool) -> None:
        self.complete = asyncio.Event()
        self._count, self._only_good = count, only_good
        self._seen: set[ua.NodeId] = set()

    def datachange_notification(self, node: Any, value: object, data: Any) -> None:
        if not self._only_good or (value and data.monitored_item.Value.StatusCode.is_good()):
            self._seen.add(node.nodeid)
            if len(self._seen) == self._count:
                self.complete.set()


async def _subscribe(client: Client, keys: list[str], only_good: bool) -> int:
    """Returns once each node has reported a value."""
    namespace = await client.get_namespace_index("urn:hart-bridge")
    nodes = [client.get_node(f"ns={namespace};s={key}") for key in keys]
    values = _FirstValues(len(nodes), only_good)
    subscription = await client.create_subscription(250, values)
    for first in range(0, len(nodes), _SUBSCRIBED_AT_ONCE):
        batch = nodes[first : first + _SUBSCRIBED_AT_ONCE]
        await subscription.subscribe_data_change(batch, sampling_interval=ua.Double(0))
    await values.complete.wait()
    return len(nodes)


async def _browse_all(client: Client) -> int:
    waiting, seen = [client.nodes.objects.nodeid], set()
    hierarchical = ua.NodeId(ua.Int32(ObjectIds.HierarchicalReferences))
    while waiting:
        batch, waiting = waiting[:_BROWSED_AT_ONCE], waiting[_BROWSED_AT_ONCE:]
        asked = [ua.BrowseDescription(node, ua.BrowseDirection.Forward, hierarchical, True, 0, 63) for node in batch]
        results = await client.uaclient.browse(ua.BrowseParameters(NodesToBrowse=asked))
        while results:
            for result in results:
                result.StatusCode.check()
                for reference in result.References:
                    node = reference.NodeId
                    if node.NamespaceIndex and (node.NamespaceIndex, node.Identifier) not in seen:
                        seen.add((node.NamespaceIndex, node.Identifier))
                        waiting.append(node)
            rest = [result.ContinuationPoint for result in results if result.ContinuationPoint]
            results = await client.uaclient.browse_next(ua.BrowseNextParameters(False, rest)) if rest else []
    return len(seen)


async def _connect(url: str) -> Client:
    while True:
        # By default this client gives up on a server that is busy for a second.
        client = Client(url, timeout=600, watchdog_intervall=600)
        try:
            await client.connect()
            return client
        except OSError:
            await asyncio.sleep(0.2)


async def main(job: str, url: str, devices: list[str]) -> None:
    client = await _connect(url)
    if job == "watch":
        count = await _subscribe(client, [f"{device}/{POSITION}" for device in devices], only_good=True)
    elif job == "browse":
        count = await _browse_all(client)
    else:
        points = [point for point in Library().layout_of(PROFILE).points if point.readable]
        # The points that change most come first.
        points.sort(key=lambda point: (point.word or point).poll != "fast")
        keys = [f"{device}/{point.path}" for point in points for device in devices]
        count = await _subscribe(client, keys[:SUBSCRIBED_POINTS], only_good=False)
    print(json.dumps({"nodes": count, "done": time.monotonic()}), flush=True)
    await asyncio.to_thread(sys.stdin.read)
    await client.disconnect()


if __name__ == "__main__":
    if sys.argv[1] != "watch":
        os.nice(19)  # it stands for a client on another machine
    gc.disable()
    logging.disable(logging.WARNING)
    asyncio.run(main(sys.argv[1], sys.argv[2], sys.argv[3:]))
