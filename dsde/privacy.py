"""Turns off the telemetry that our libraries send by default."""

import os

_QUIET = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "ORT_DISABLE_TELEMETRY": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
}


def silence_telemetry() -> None:
    """Must run before Prefect, onnxruntime or huggingface_hub is imported. A user's own choice stands."""
    for name, value in _QUIET.items():
        os.environ.setdefault(name, value)
