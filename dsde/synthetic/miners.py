"""What a miner does in one episode, and how the figure is drawn. Lengths are in metres."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from dsde.synthetic.tunnel import CROSSCUT, HALF_WIDTH

Act = Literal["walk", "beam", "fall", "run", "gather", "leave"]
Colour = tuple[int, int, int]
Point = tuple[float, float]

_OVERALLS = ((240, 110, 24), (232, 96, 36), (40, 96, 200), (200, 214, 40))
_HELMETS = ((250, 214, 40), (240, 240, 236), (226, 48, 40))
_SKINS = ((226, 178, 142), (176, 124, 90), (128, 86, 60))
_BOOTS, _TAPE, _TIMBER, _CAP_LAMP = (28, 26, 26), (236, 238, 232), (226, 186, 122), (255, 252, 224)

_CASE = (206, 44, 36)

_STRIDE = 1.45
_RUNNING = 2.2  # times the speed of walking
_BEAM_REACH = 1.4
_FALLING, _LYING, _RISING, _LOWERING, _TALKING = 0.4, 2.6, 0.5, 0.4, 5.5  # seconds


class Stroke(NamedTuple):
    """A thick line with round ends; x is across the laneway and y is up from the floor."""

    start: Point
    end: Point
    thickness: float
    colour: Colour


class Pose(NamedTuple):
    strokes: list[Stroke]
    depth: float
    unsafe: bool
    heading: int


@dataclass(frozen=True)
class Miner:
    """Crosses the laneway once, from out of sight to out of sight."""

    act: Act
    heading: int
    speed: float
    size: float
    depths: tuple[float, float]
    trips_at: float  # the share of the path at which they fall, stop or set their case down
    overalls: Colour
    helmet: Colour
    skin: Colour

    @classmethod
    def at_random(cls, act: Act, rng: np.random.Generator) -> "Miner":
        first, last = rng.uniform(CROSSCUT[0] + 0.4, CROSSCUT[1] - 1.0, 2)
        return cls(
            act=act,
            heading=int(rng.choice([-1, 1])),
            speed=rng.uniform(1.5, 1.7) * (_RUNNING if act == "run" else 1),
            size=rng.uniform(0.95, 1.05),
            depths=(first, last),
            trips_at=rng.uniform(0.3, 0.45) + 0.35 * (act == "gather"),
            overalls=_OVERALLS[rng.integers(len(_OVERALLS))],
            helmet=_HELMETS[rng.integers(len(_HELMETS))],
            skin=_SKINS[rng.integers(len(_SKINS))],
        )

    @property
    def _path_length(self) -> float:
        hidden_beyond = HALF_WIDTH * max(self.depths) / CROSSCUT[0]
        return 2 * (hidden_beyond + (_BEAM_REACH if self.act == "beam" else 0.4))

    @property
    def seconds(self) -> float:
        stops = {"fall": _FALLING + _LYING + _RISING, "gather": _TALKING}
        return self._path_length / self.speed + stops.get(self.act, 0)

    def followed_by(self, other: "Miner", seconds: float) -> "Miner":
        """`other` as one who sets out this much later on the same path, and stops when this one does."""
        trips_at = self.trips_at - seconds * self.speed / self._path_length
        return replace(other, heading=self.heading, speed=self.speed, depths=self.depths, trips_at=trips_at)

    def pose(self, time: float) -> Pose:
        walked, down = self._progress(time)
        share = walked / self._path_length
        x = self.heading * (walked - self._path_length / 2)
        lean = down * math.radians(88)
        cos, sin = math.cos(lean) * self.size, math.sin(lean) * self.size

        def placed(point: Point) -> Point:
            forward, up = point
            return x + self.heading * (forward * cos + up * sin), up * cos - forward * sin + 0.14 * down

        body = self._body(2 * math.pi * walked / _STRIDE, down)
        strokes = [part._replace(start=placed(part.start), end=placed(part.end)) for part in body]
        depth = self.depths[0] + share * (self.depths[1] - self.depths[0])
        return Pose(strokes, depth, unsafe=self.act in ("beam", "run") or down > 0.25, heading=self.heading)

    def case(self, time: float) -> Pose:
        """The tool case of one who leaves it: carried at first, then set down, and never fetched."""
        put_down = self.trips_at * self.seconds
        walked = min(time, put_down) * self.speed
        x = self.heading * (walked - self._path_length / 2)
        height = float(np.interp(put_down - time, [0, _LOWERING], [0.18, 0.55]))
        strokes = [
            Stroke((x - 0.08, height + 0.22), (x + 0.08, height + 0.22), 0.05, _BOOTS),
            Stroke((x - 0.16, height), (x + 0.16, height), 0.36, _CASE),
            Stroke((x - 0.3, height + 0.05), (x + 0.3, height + 0.05), 0.03, _TAPE),
        ]
        return Pose(
            strokes, self.pose(min(time, put_down)).depth, unsafe=time > put_down, heading=self.heading
        )

    def _progress(self, time: float) -> tuple[float, float]:
        """The distance walked, and how far down the miner is, from 0 (upright) to 1 (lying)."""
        since_trip = time - self.trips_at * self._path_length / self.speed
        if self.act == "gather":
            return (time - min(max(since_trip, 0), _TALKING)) * self.speed, 0.0
        if self.act != "fall" or since_trip < 0:
            return time * self.speed, 0.0
        moments = np.cumsum([0, _FALLING, _LYING, _RISING])
        down = float(np.interp(since_trip, moments, [0, 1, 1, 0]))
        return (time - min(since_trip, moments[-1])) * self.speed, down

    def _body(self, phase: float, down: float) -> list[Stroke]:
        """The upright figure facing +x, from its far side to its near side."""
        swing = math.sin(phase) * (1 - 0.8 * down)
        hip = (0.0, 0.93 - 0.04 * swing**2)
        shoulder = (0.04, hip[1] + 0.47)
        head = (0.07, hip[1] + 0.69)
        shaded = _shade(self.overalls, 0.68)
        carrying = self.act == "beam"
        near_arm = (1.0, 2.7) if carrying else (-0.5 * swing + 2.6 * down, 0.45 - 0.6 * swing + 2.6 * down)
        beam = Stroke(
            (-_BEAM_REACH + 0.1, shoulder[1] - 0.1), (_BEAM_REACH - 0.1, head[1] + 0.1), 0.17, _TIMBER
        )
        return [
            *self._arm(shoulder, 0.5 * swing, 0.45 + 0.6 * swing, shaded),
            *_leg(hip, -swing, -math.cos(phase) * (1 - down), shaded),
            *[beam] * carrying,
            *_leg(hip, swing, math.cos(phase) * (1 - down), _shade(self.overalls, 0.88)),
            Stroke((0.0, hip[1] + 0.06), (0.03, shoulder[1] - 0.06), 0.33, self.overalls),
            Stroke((-0.13, hip[1] + 0.06), (0.14, hip[1] + 0.06), 0.055, _BOOTS),
            Stroke((-0.12, hip[1] + 0.25), (0.16, hip[1] + 0.25), 0.05, _TAPE),
            Stroke((0.05, shoulder[1] + 0.1), head, 0.11, _shade(self.skin, 0.8)),
            Stroke((head[0], head[1] - 0.02), head, 0.2, self.skin),
            Stroke((head[0] - 0.035, head[1] + 0.09), (head[0] + 0.025, head[1] + 0.09), 0.18, self.helmet),
            Stroke((head[0] - 0.13, head[1] + 0.03), (head[0] + 0.17, head[1] + 0.04), 0.04, self.helmet),
            Stroke((head[0] + 0.12, head[1] + 0.1), (head[0] + 0.13, head[1] + 0.1), 0.06, _CAP_LAMP),
            *self._arm(shoulder, *near_arm, _shade(self.overalls, 0.82)),
        ]

    def _arm(self, shoulder: Point, upper: float, lower: float, colour: Colour) -> list[Stroke]:
        elbow = _reach(shoulder, upper, 0.29)
        wrist = _reach(elbow, lower, 0.25)
        return [
            Stroke(wrist, _reach(wrist, lower, 0.07), 0.09, self.skin),
            Stroke(shoulder, elbow, 0.13, colour),
            Stroke(elbow, wrist, 0.11, colour),
        ]


def _leg(hip: Point, swing: float, lift: float, colour: Colour) -> list[Stroke]:
    thigh = 0.42 * swing + 0.2 * max(lift, 0)
    shin = thigh - 0.08 - 0.75 * max(lift, 0)
    knee = _reach(hip, thigh, 0.44)
    calf, ankle = _reach(knee, shin, 0.2), _reach(knee, shin, 0.42)
    return [
        Stroke(calf, ankle, 0.13, _BOOTS),
        Stroke(ankle, _reach(ankle, shin + math.pi / 2, 0.13), 0.1, _BOOTS),
        Stroke(knee, calf, 0.155, _TAPE),
        Stroke(knee, _reach(knee, shin, 0.14), 0.16, colour),
        Stroke(hip, knee, 0.2, colour),
    ]


def _reach(start: Point, angle: float, length: float) -> Point:
    """The end of a limb that hangs from `start`, swung forward by `angle`."""
    return start[0] + length * math.sin(angle), start[1] - length * math.cos(angle)


def _shade(colour: Colour, light: float) -> Colour:
    red, green, blue = (round(value * light) for value in colour)
    return red, green, blue
