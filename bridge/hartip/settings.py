"""The `[hart_ip]` table of the configuration."""

from bridge.core.listening import ListenSettings
from bridge.hart.hartip import PORT
from bridge.profiles.model import Role
from bridge.profiles.schema import RoleName


class HartIpSettings(ListenSettings):
    listen: str = f"127.0.0.1:{PORT}"
    role: RoleName = Role.VIEWER
