"""An event loop whose clock jumps to the next timer, so that an hour on a 1200 baud line takes moments."""

import asyncio
import functools
import selectors


class _JumpingSelector(selectors.DefaultSelector):
    now = 0.0

    def select(self, timeout=None):
        if timeout is None:
            raise RuntimeError("every task waits, and no timer is set")
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """No sockets work here. Work for a thread is done in place, and takes no time."""

    def __init__(self):
        self._clock = _JumpingSelector()
        super().__init__(self._clock)

    def time(self):
        return self._clock.now

    def run_in_executor(self, executor, func, *args):
        future = self.create_future()
        try:
            future.set_result(func(*args))
        except Exception as error:
            future.set_exception(error)
        return future


def virtual_time(test):
    """Runs an async test on a VirtualLoop. An exception in a callback fails it."""

    def run(*args, **kwargs):
        errors = []
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            runner.get_loop().set_exception_handler(lambda loop, context: errors.append(context))
            runner.run(test(*args, **kwargs))
        if errors:
            raise AssertionError(errors[0]["message"]) from errors[0].get("exception")

    return functools.update_wrapper(run, test)


async def until(condition, timeout=60.0, step=0.02):
    """Waits until `condition()` holds, and returns the seconds that took."""
    loop = asyncio.get_running_loop()
    start = loop.time()
    while not condition():
        assert loop.time() - start < timeout, f"still not true after {timeout} s"
        await asyncio.sleep(step)
    return loop.time() - start
