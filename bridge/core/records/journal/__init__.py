"""The journal: what has happened to each device, and what is known of it now."""
