"""Settings of run: those of every stage in it."""

from dsde.settings.describe import DescribeSettings
from dsde.settings.detect import DetectSettings
from dsde.settings.fit import FitSettings
from dsde.settings.incidents import IncidentSettings
from dsde.settings.ingest import IngestSettings


class RunSettings(IncidentSettings, DescribeSettings, DetectSettings, FitSettings, IngestSettings):
    pass
