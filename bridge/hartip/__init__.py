"""The HART-IP face: the gateway as an I/O system, for asset tools."""
