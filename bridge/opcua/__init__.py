"""The point table as an OPC UA address space."""
