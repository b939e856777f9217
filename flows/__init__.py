"""Prefect flows over the same stages as the command line."""

from .analysis import classification, evaluation, simulation
from .detection import build_tables, bulk_detection, report
from .operations import rescore, scan

__all__ = [
    "build_tables",
    "bulk_detection",
    "classification",
    "evaluation",
    "report",
    "rescore",
    "scan",
    "simulation",
]
