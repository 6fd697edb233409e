"""HART field devices on OPC UA and MQTT."""

__version__ = "0.1.0"
