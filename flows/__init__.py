"""Prefect flows over the same stages as the command line."""

from .analysis import baseline, classification, evaluation, simulation
from .detection import build_tables, bulk_detection, describe, export, incidents, report
from .operations import promote, rescore, scan, summary

__all__ = [
    "baseline",
    "build_tables",
    "bulk_detection",
    "classification",
    "describe",
    "evaluation",
    "export",
    "incidents",
    "promote",
    "report",
    "rescore",
    "scan",
    "simulation",
    "summary",
]
