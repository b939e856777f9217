"""The tuned numbers of the default tracker. A `size` is the square root of a box's area."""

from typing import Any

from pydantic import Field

from dsde.settings.base import Settings


def _positive(default: float, description: str) -> Any:
    return Field(default, gt=0, description=description)


def _from_zero(default: float, description: str, most: float | None = None) -> Any:
    return Field(default, ge=0, le=most, description=description)


def _share(default: float, description: str) -> Any:
    return _from_zero(default, description, 1)


class Parameters(Settings):
    # Pieces of one body
    piece_distance: float = _from_zero(0.4, "The gap between pieces, in sizes. Higher also joins neighbours.")
    solid: float = _share(0.7, "A wide region that fills this share of its box is a whole vehicle.")
    together: float = _share(0.9, "Tracks that are near for this share of their common life are one body.")

    # From frame to frame
    gate: float = _positive(1.25, "The highest cost of a pair; a miss by the box's own size costs 1.")
    growth_weight: float = _from_zero(0.3, "The cost of a change in the log of each side.")
    colour_scale: float = _positive(40, "Levels of colour difference at which its cost stops growing.")
    patience: float = _from_zero(0.5, "Seconds for which a track may go unseen before it must be stitched.")
    quick: float = _positive(0.15, "Seconds in which something new may move by its own size.")
    mature: float = _positive(0.5, "Seconds of sightings before a track is someone who may share a box.")
    smallest_share: float = _share(0.12, "A track with less of a shared box has been swallowed by it.")
    least_room: float = _share(0.5, "Tracks that make up less of their shared box were pieces of one body.")
    memory: float = _positive(0.4, "The time constant of a track's velocity, size and colours, in seconds.")

    # Stitching
    longest_gap: float = _from_zero(3, "Seconds for which something that moves on may be out of sight.", 10)
    longest_outside: float = _from_zero(1, "Seconds for which it may be outside the picture.", 10)
    longest_hidden: float = _from_zero(
        20, "Seconds behind something; half if it comes back the same way.", 25
    )
    covered: float = _share(0.6, "A box with less of its usual area is going behind something.")
    link_cost: float = _positive(2, "Tracklets are joined below this, in sizes. Higher risks more swaps.")
    hidden_cost: float = _positive(1.75, "The same for a track that ends in the middle of the picture.")
    link_colour: float = _positive(40, "Levels of colour difference that cost as much as a miss by a size.")
    link_novelty: float = _from_zero(1, "The cost of a change in novelty, as from a person to leaves.")
    link_growth: float = _from_zero(1, "The cost of a change in the log of the longer side.")
    link_wait: float = _from_zero(0.5, "The cost of being unseen for `longest_gap`.")
    motion_seconds: float = _positive(1, "Seconds at a track's end that give its velocity.")
    looks_seconds: float = _positive(1.5, "Seconds at a track's end that give its size and colours.")

    # What is an object
    obvious: float = _positive(0.004, "Least travel, in sizes: log10(this share of the picture / area).")
    doubt_travel: float = _from_zero(16, "Sizes that something of no novelty must travel besides.")
    shortest: float = _from_zero(0.35, "Seconds for which an object must keep its shape.")
    longest_ghost: float = _from_zero(1.5, "More seconds than this of no novelty are cut from a track's end.")
    smoothing: float = _from_zero(0.3, "Seconds on each side over which boxes are averaged.", 5)

    # A detector's boxes
    weakest: float = _share(
        1 / 3, "The share of the confidence from which a box counts if foreground agrees."
    )
    weakest_turned: float = _share(0.75, "The same for someone lying, in a turned picture.")
    inside: float = _share(0.6, "A box with this share in another lies inside it.")
    backed: float = _share(0.3, "A box with this share in foreground, or this overlap, is backed by it.")
    explained: float = _share(0.4, "A region with less of its box in the detector's is something else.")
    unchanged: float = _share(
        0.8, "Someone lying is held in place while their foreground overlaps this much."
    )
    longest_carry: float = _from_zero(1.5, "Seconds for which a box is moved on beyond its last look.")

    # Chains of them. Spreads are standard deviations, in lengths of the object.
    chain_cost: float = _positive(9, "Boxes are linked below this negative log-likelihood.")
    chain_seconds: float = _positive(2, "Seconds at a chain's end that give its velocity.")
    jitter: float = _positive(0.06, "The spread of a box's place.")
    drift: float = _from_zero(0.1, "What a second adds to it where the velocity is known.")
    speed: float = _from_zero(0.7, "What a second adds where it is not.")
    vertical: float = _positive(0.5, "The vertical spread over the horizontal.")
    size_spread: float = _positive(0.05, "The spread of the log of a box's length.")
    colour_spread: float = _positive(8, "The spread of its colours, in CIELAB levels.")
    skip_cost: float = _from_zero(1.5, "The cost of log(1 + looks that missed it).")

    # Foreground that they leave over
    body_fill: float = Field(0.6, gt=0, le=1, description="The share of its box that a body fills.")
    least_left: float = _from_zero(0.5, "The least that stays, in bodies like the one beside it.")
    shortest_left: float = _from_zero(1, "Seconds for which it must last.")
