"""Each device as a piece of plant: its settings, its tests and logs, and how its valve is doing."""
