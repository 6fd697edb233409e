"""The `[modbus]` table of the configuration."""

from typing import Annotated, Literal

from pydantic import Field

from bridge.core.listening import ListenSettings
from bridge.toml_input import ANY_CASE


class ModbusSettings(ListenSettings):
    listen: str = "127.0.0.1:5020"
    max_sessions: int = Field(default=16, ge=1, le=256)
    word_order: Annotated[Literal["high_first", "low_first"], ANY_CASE] = "high_first"
