"""What each device type offers, as TOML, and its loader."""
