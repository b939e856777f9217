"""Settings of rescore: those of every stage that works on stored footage."""

from dsde.settings.classify import ClassifySettings
from dsde.settings.describe import DescribeSettings
from dsde.settings.detect import DetectSettings
from dsde.settings.incidents import IncidentSettings


class RescoreSettings(IncidentSettings, ClassifySettings, DescribeSettings, DetectSettings):
    pass
