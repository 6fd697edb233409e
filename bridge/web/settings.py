"""The `[web]` table of the configuration."""

from bridge.toml_input import Table


class WebSettings(Table):
    listen: str = "127.0.0.1:8080"
