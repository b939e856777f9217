"""Prefect flows over the same stages as the command line."""

from .analysis import baseline, classification, evaluation, simulation
from .detection import build_tables, bulk_detection, export, incidents, report
from .operations import rescore, scan

__all__ = [
    "baseline",
    "build_tables",
    "bulk_detection",
    "classification",
    "evaluation",
    "export",
    "incidents",
    "report",
    "rescore",
    "scan",
    "simulation",
]
