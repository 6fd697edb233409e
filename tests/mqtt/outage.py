"""A gateway whose valve moves once a simulated second: python -m tests.mqtt.outage FOLDER URL FIRST LAST"""

import asyncio
import sys
from pathlib import Path

from tests.mqtt.rig import POSITION, Bench, running
from tests.support.virtual import until

START = 1767607200


async def main(folder, url, first, last):
    bench = Bench(Path(folder))
    async with running(bench, url) as face:
        for second in range(int(first), int(last)):
            bench.put(POSITION, float(second), at=START + second)
            await asyncio.sleep(0)
        await until(lambda: face.metrics()["buffered_bytes"])
        await face._plain.buffer.save()
        print("stored", flush=True)
        await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
