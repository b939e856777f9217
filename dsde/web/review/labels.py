"""The labels that a site uses, and which of them are harmless."""

from dataclasses import dataclass

from dsde.labels.acts import class_names
from dsde.labels.harmless import SAFE, UNSAFE, is_harmless
from dsde.web.review.site import Snapshot


@dataclass(frozen=True)
class Labels:
    names: list[str]  # reviewers' in the order of first use, and then the classifiers'
    harmless: set[str]

    @classmethod
    def of(cls, cameras: list[Snapshot]) -> "Labels":
        used = sorted((at, name) for now in cameras for name, at in now.labels_in_use.items())
        classifiers = [each for now in cameras if (each := now.results.record.classifier)]
        classes = [name for each in classifiers for name in each.classes]
        names = list(dict.fromkeys([SAFE, UNSAFE, *(name for _, name in used), *classes]))
        harmless = {*filter(is_harmless, names)}.union(*(now.harmless_labels for now in cameras))
        # What reviewers said of a label outranks a classifier that raises no alert for it.
        judged = {name for _, name in used}
        harmless |= {*classes} - {name for each in classifiers for name in each.alert} - judged
        return cls(names, harmless - {UNSAFE})

    def spelling(self, typed: str) -> str:
        """A known label's, if it differs only in case or spacing."""
        return str(class_names([*self.names, *self.names, typed]).iloc[-1])  # twice, so that theirs wins

    def is_harmless(self, label: str) -> bool:
        return label in self.harmless or is_harmless(label)
