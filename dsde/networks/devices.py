"""Where networks run. It is set in each machine's environment, since the workers of a cluster may differ."""

import os
import re

from dsde.errors import InputError

VARIABLE = "DSDE_DEVICE"


def chosen_device() -> str | None:
    """None leaves the choice to dsde, which takes a GPU if there is one."""
    device = os.environ.get(VARIABLE, "").strip().lower()
    if not re.fullmatch(r"|auto|cpu|mps|(cuda|xpu)(:\d{1,3})?", device):
        raise InputError(f"{VARIABLE}: {device[:40]!r} is no device; use auto, cpu, cuda, cuda:1 or mps")
    return None if device in ("", "auto") else device
