"""The `[console]` and `[state]` tables. They are outside `service/`, which imports the config that holds them."""

import os
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from hostlink.formats.common.settings import SERVICE_GROUP, SYSTEM_STATE_DIR, Table
from hostlink.formats.common.user_folders import user_state_dir

SERVICE_USER = SERVICE_GROUP
SYSTEM_CALIBRATIONS = Path("/etc/fieldslap/calibration")

PathText = Annotated[str, msgspec.Meta(pattern=r"^[^\x00]+$")]


class ConsoleSettings(Table, frozen=True):
    port: PathText | None = None
    baud: Annotated[int, msgspec.Meta(ge=300, le=4_000_000)] = 115200


class StateSettings(Table, frozen=True):
    dir: PathText | None = None
    checkpoint_interval: Annotated[float, msgspec.Meta(ge=0.1, le=3600)] = 4.0
    after_reboot: Literal["search", "start"] = "search"
    map: PathText | None = None
    localise_only: bool = False
    map_taken: str | None = None  # set by the service, in what it records: which saved map the estimator began on

    def folder(self, first_config: Path, installed: bool = False) -> Path:
        """The configured folder, else systemd's, else the user's. `installed` asks for the installed service's."""
        if named := self.dir or os.environ.get("STATE_DIRECTORY"):
            return Path(os.path.expanduser(named))
        return SYSTEM_STATE_DIR if installed else user_state_dir(first_config)
