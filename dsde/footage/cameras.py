"""Tells the cameras apart: folders or names that cover the same minutes, or show other views."""

import glob
import os
import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dsde.footage.archive import Archive
from dsde.footage.discovery import COPY_MARK, Source, name_shape
from dsde.footage.likeness import THUMBNAIL, Clip, same_view

_MOST_CAMERAS = 256  # more folders or names than this are a counter's
_MOST_COMPARED = 24  # beyond this many, each group is compared only with its neighbours in time and name
_FILES_TRIED = 4
_CAMERA_NUMBER = re.compile(r"(?:cam(?:era)?|ch(?:annel)?|ipc|monitor|stream|recm|\bd)[-_ ]?\d+", re.I)
_NAME, _ENDING = -1, -2  # besides a folder's depth: the name before its time, and after it


@dataclass(frozen=True)
class Camera:
    """`footage` is a path or pattern that picks this camera's files alone. `why` it is not another's."""

    name: str
    footage: str
    sources: list[Source]
    why: str = ""


def find_cameras(archive: Archive, sources: list[Source]) -> list[Camera]:
    """One camera or more. Only a few files of each folder or name are opened."""
    folders = (each.path if each.stills else each.path.rpartition(os.sep)[0] or os.sep for each in sources)
    # From the folder that was given, so that a pattern also picks the days that are yet to be recorded.
    root = os.path.commonpath({*folders, *archive.found.folders})
    whole = Camera(os.path.basename(root) or "camera", root, sources)  # noqa: PTH119
    if archive.settings.one_camera or (len(sources) == 1 and not sources[0].stills):
        return [whole]
    depth = (
        max(each.path.count(os.sep) + bool(each.stills) for each in sources)
        - root.rstrip(os.sep).count(os.sep)
        - 1
    )
    return list(_Splitter(archive, root.rstrip(os.sep)).split(whole, {}, [*range(depth), _NAME, _ENDING]))


@dataclass
class _Group:
    """The recordings that have one label: a folder's name, or a part of their own."""

    archive: Archive
    label: str
    sources: list[Source]

    @cached_property
    def starts(self) -> list[tuple[float, Source]]:
        timed = [(clock.instant, each) for each in self.sources if (clock := self.archive.clock(each))]
        return sorted(timed, key=lambda pair: pair[0])

    @cached_property
    def views(self) -> NDArray[np.float32]:
        found = [np.empty((0, *THUMBNAIL), np.float32)]
        for source in _spread(self.sources):
            if facts := self.archive.probe(source):
                found.append(Clip(source, facts).thumbnails([0]))
        return np.concatenate(found)

    def share_covered_by(self, other: "_Group") -> float:
        """Of a few of its recordings' time, how much the other has too, in files that are not copies."""
        covered = total = 0.0
        for start, source in _spread(self.starts):
            if not (facts := self.archive.probe(source)):
                continue
            total += facts.duration
            place = bisect_left(other.starts, start, key=lambda pair: pair[0])
            for other_start, neighbour in other.starts[max(0, place - 1) : place + 2]:
                is_near = start - 86_400 < other_start < start + facts.duration
                if (
                    is_near
                    and (theirs := self.archive.probe(neighbour))
                    and theirs.fingerprint != facts.fingerprint
                ):
                    end = min(start + facts.duration, other_start + theirs.duration)
                    covered += max(0, end - max(start, other_start))
        return covered / total if total else 0.0


def _spread(items: list) -> list:
    return items[:: -(-len(items) // _FILES_TRIED)] if items else []


class _Splitter:
    def __init__(self, archive: Archive, root: str) -> None:
        self._archive, self._root = archive, root
        self._folder_labels: dict[tuple[str, int], str] = {}

    def split(self, camera: Camera, fixed: dict[int, list[str]], levels: list[int]) -> Iterator[Camera]:
        """Try each level of the paths in turn. `fixed` has the labels that this camera is known by."""
        for done, level in enumerate(levels, 1):
            groups = self._groups(camera.sources, level)
            if not 1 < len(groups) <= _MOST_CAMERAS or len(clusters := self._clusters(groups, level)) == 1:
                continue
            for members, why in clusters:
                labels = fixed | {level: [group.label for group in members]}
                name = " ".join(filter(None, (each[0].strip("-_. ") for each in labels.values())))
                own = [source for group in members for source in group.sources]
                part = Camera(name or camera.name, self._pattern(labels, own), own, why)
                yield from self.split(part, labels, levels[done:])
            return
        yield camera

    def _groups(self, sources: list[Source], level: int) -> list[_Group]:
        by_label: dict[str, list[Source]] = defaultdict(list)
        for source in sources:
            if level >= 0 or not source.stills:
                by_label[self._label(source.files[0] if source.stills else source.path, level)].append(source)
            else:
                places = defaultdict(list)
                for place, file in enumerate(source.files):
                    places[self._label(file, level)].append(place)
                for label, own in places.items():
                    by_label[label].append(source if len(places) == 1 else _some_stills(source, own))
            if len(by_label) > _MOST_CAMERAS:
                break
        return [_Group(self._archive, label, members) for label, members in by_label.items()]

    def _label(self, file: str, level: int) -> str:
        if level < 0:
            return self._read_label(file, level)
        if (key := (file[: file.rfind(os.sep)], level)) not in self._folder_labels:
            self._folder_labels[key] = self._read_label(file, level)
        return self._folder_labels[key]

    def _read_label(self, file: str, level: int) -> str:
        """That part of the path; nothing if it is part of the time."""
        clock = self._archive.clocks.get(file)
        spans = clock.reading.spans(file) if clock and clock.reading else []
        start = file.rfind(os.sep) + 1
        if level >= 0:
            folders = file[len(self._root) + 1 : start].replace(os.sep, "/").split("/")[:-1]
            if level >= len(folders):
                return ""
            start = len(self._root) + 1 + sum(len(folder) + 1 for folder in folders[:level])
            stop = start + len(folders[level])
            if firsts := [first for first, _ in spans if start <= first < stop]:
                return file[start : min(firsts)] + "*" if min(firsts) > start else ""
            return "" if re.fullmatch(r"[\d_.-]{8,}", folders[level]) else folders[level]
        stem = COPY_MARK.sub("", file).rpartition(".")[0]
        if not (inside := [span for span in spans if span[0] >= start]):
            name = stem[start:]
            return (
                ""
                if level == _ENDING
                else name
                if _CAMERA_NUMBER.fullmatch(name)
                else re.sub(r"\d+$", "", name)
            )
        if level == _NAME:
            return stem[start : min(inside)[0]]
        ending = stem[max(inside)[1] :]
        named = _CAMERA_NUMBER.search(ending) or re.fullmatch(r"[-_ .]+(?:[^\W\d][^\d]*\d?|\d\d?)", ending)
        return named[0] if named else ""

    def _clusters(self, groups: list[_Group], level: int) -> list[tuple[list[_Group], str]]:
        """Each group joins the first cluster from which nothing tells it apart."""
        labels = [group.label for group in groups]
        # Numbered clips and events may be by day and by night, so a number alone is not judged by its view.
        numbered = len({name_shape(label) for label in labels}) == 1
        is_monitor = level >= 0 and all(label.isdigit() and int(label) <= 64 for label in labels)
        by_view = (
            not numbered or all(map(_CAMERA_NUMBER.search, labels)) or (is_monitor and len(labels) <= 16)
        )
        # Motion numbers the stills within each second, so one camera's names can cover the same minutes.
        by_time = level >= 0 or not groups[0].sources[0].stills or any(map(_CAMERA_NUMBER.search, labels))
        is_counter = (
            not by_time and level == _ENDING and all(re.fullmatch(r"[\W_]*\d*", each) for each in labels)
        )
        clusters: list[list[_Group]] = []
        reasons = set()
        for group in groups:
            for cluster in clusters:
                tried = cluster if len(groups) <= _MOST_COMPARED else cluster[-2:]
                if not (reason := self._apart(group, tried, by_view, by_time, is_counter)):
                    cluster.append(group)
                    break
                reasons.add(reason)
            else:
                clusters.append([group])
        return [(cluster, " or ".join(sorted(reasons))) for cluster in clusters]

    def _apart(
        self, group: _Group, cluster: list[_Group], by_view: bool, by_time: bool, is_counter: bool
    ) -> str:
        for other in cluster:
            shares = group.share_covered_by(other), other.share_covered_by(group)
            if max(shares) <= 0.5:
                continue
            # One download can lie within another; then only the shorter is mostly covered.
            shapes = {re.sub(r"[^\W_]+", "", each.sources[0].files[0]) for each in (group, other)}
            view = same_view(group.views, other.views)
            is_twin = len(shapes) == 1 and min(shares) > (0.9 if view else 0.5)
            if view is False or (is_twin and (by_time or not (view or is_counter))):
                return "cover the same minutes"
        if (
            by_view
            and same_view(group.views, np.concatenate([each.views for each in _spread(cluster)])) is False
        ):
            return "show different views"
        return ""

    def _pattern(self, labels: dict[int, list[str]], sources: list[Source]) -> str:
        def either(level: int) -> str:
            choices = [
                glob.escape(each.rstrip("*")) + "*" * each.endswith("*") or "*" for each in labels[level]
            ]
            return choices[0] if len(choices) == 1 else "{" + ",".join(choices) + "}"

        if (
            len(sources) == 1
            and not sources[0].stills
            and min(labels) < 0
            and not self._archive.clock(sources[0])
        ):
            return sources[0].path

        def unless_constant(level: int) -> str:
            seen = {self._label(each.files[0], level) for each in sources}
            return glob.escape(label) if len(seen) == 1 and (label := seen.pop()).isalpha() else "*"

        parts = [
            either(level) if level in labels else unless_constant(level) for level in range(max(labels) + 1)
        ]
        if min(labels) < 0:
            stems = labels.get(_NAME, [])
            is_whole = all(_CAMERA_NUMBER.fullmatch(each) for each in stems)
            start = either(_NAME) + (".*" if is_whole else "[0-9]*") if stems else "*"
            start = "[0-9]*" if stems == [""] else start
            parts += ["**", start + (either(_ENDING) + "[!0-9]*" if _ENDING in labels else "")]
        return "/".join([self._root, *parts])


def _some_stills(source: Source, places: list[int]) -> Source:
    times = tuple(source.times[place] - source.times[places[0]] for place in places) if source.times else ()
    return replace(source, stills=tuple(source.stills[place] for place in places), times=times)
