"""Simulated devices on a simulated wire."""
