"""The HART protocol as pure functions: bytes in, values out. No I/O and no asyncio."""
