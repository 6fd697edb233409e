"""The work behind `scan`, `read`, `write`, `call`, `monitor`, `export`, `compare` and `restore`."""
