"""The point table as MQTT topics, and as a Sparkplug B edge node."""
