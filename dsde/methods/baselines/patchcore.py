"""PatchCore (Roth and others, 2022): a patch is anomalous if it is far from every normal patch."""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence

import cv2
import numpy as np
import onnx
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.frames import Image
from dsde.methods.baselines.contract import Footage, Mask
from dsde.methods.baselines.subtractors import Median, clean_regions
from dsde.networks import hub, onnx_graphs
from dsde.networks.encoders import Encoder, load_encoder
from dsde.networks.hub_encoder import HubEncoder
from dsde.settings.baseline import BaselineSettings
from dsde.settings.classify import EncoderSettings

Patches = NDArray[np.float32]  # (n, channels)

PATCHCORE_THRESHOLD = 1.0  # times the distance that normal patches rarely exceed
_INPUT_PIXELS = 240 * 320
_NORMAL_FRAMES = 24
_HELD_OUT_EVERY = 4
_BANK_PATCHES = 2048
_PROJECTED_CHANNELS = 64
_RARELY = 0.999
# A patch sees far beyond its cell, so an object's outline lies high on the slope of its distances.
_OUTLINE_SHARE, _SLOPE_CELLS = 0.75, 4
_LEAST_DISTANCE = 0.05  # of a patch's typical length, for footage with no noise


class PatchCore:
    """PatchCore trains on normal pictures, and there are no labels to say which those are. So it gets
    the emptiest frames of `sample`, with whatever stands out from the median background painted over.
    """

    def __init__(
        self, sample: Sequence[Image], encoder: Encoder, threshold: float | None = None, seed: int = 0
    ) -> None:
        height, width = sample[0].shape[:2]
        scale = math.sqrt(_INPUT_PIXELS / (height * width))
        self._encoder, self._size, self.facts = encoder, (width, height), {"encoder": encoder.identity}
        self._input = max(32, round(width * scale / 16) * 16), max(32, round(height * scale / 16) * 16)
        normal = [self._patches(picture)[0] for picture in _normal_pictures(sample)]
        held_out = normal[::_HELD_OUT_EVERY]
        training = [each for place, each in enumerate(normal) if place % _HELD_OUT_EVERY] or normal
        self._bank = choose_coreset(np.concatenate(training), _BANK_PATCHES, seed)
        self._squares = np.square(self._bank).sum(axis=1)
        usual = np.quantile([self._distances(each) for each in held_out], _RARELY)
        least = _LEAST_DISTANCE * math.sqrt(self._squares.mean())
        self._threshold = (threshold or PATCHCORE_THRESHOLD) * max(float(usual), least)

    def masks(self, pictures: Iterable[Image]) -> Iterator[Mask]:
        for picture in pictures:
            patches, grid = self._patches(picture)
            distances = cv2.resize(self._distances(patches).reshape(grid), self._size)
            side = round(_SLOPE_CELLS * len(distances) / grid[0]) | 1
            peaks = cv2.dilate(distances, np.ones((side, side), np.uint8))
            yield distances > np.maximum(_OUTLINE_SHARE * peaks, self._threshold)

    def _patches(self, picture: Image) -> tuple[Patches, tuple[int, ...]]:
        resized = np.asarray(cv2.resize(picture, self._input, interpolation=cv2.INTER_AREA), np.uint8)
        maps = self._encoder.feature_maps(resized[None])[0]
        pooled = np.stack([cv2.blur(plane, (3, 3)) for plane in maps])
        return pooled.reshape(len(maps), -1).T.astype(np.float32, order="C"), maps.shape[1:]

    def _distances(self, patches: Patches) -> NDArray[np.float32]:
        nearest = (self._squares / 2 - patches @ self._bank.T).min(axis=1)
        return np.sqrt(np.maximum(2 * nearest + np.square(patches).sum(axis=1), 0))


def choose_coreset(patches: Patches, count: int, seed: int) -> Patches:
    """Greedily, the patch farthest from those taken so far, measured in a random projection."""
    if len(patches) <= count:
        return patches
    random = np.random.default_rng(seed)
    projected = patches @ random.standard_normal((patches.shape[1], _PROJECTED_CHANNELS), np.float32)
    squares = np.square(projected).sum(axis=1)
    chosen, nearest = [int(random.integers(len(patches)))], np.full(len(patches), np.inf, np.float32)
    while len(chosen) < count:
        last = chosen[-1]
        np.minimum(nearest, squares - 2 * (projected @ projected[last]) + squares[last], out=nearest)
        chosen.append(int(nearest.argmax()))
    return patches[np.unique(chosen)]


def _normal_pictures(sample: Sequence[Image]) -> list[Image]:
    median = Median(sample)
    objects = []
    for mask in median.masks(sample):
        covered = np.zeros(mask.shape, np.uint8)
        for region in clean_regions(mask):
            covered[region.y0 : region.y1, region.x0 : region.x1] |= region.mask
        objects.append(cv2.dilate(covered, np.ones((9, 9), np.uint8)) > 0)
    emptiest = np.argsort([each.sum() for each in objects], kind="stable")[:_NORMAL_FRAMES]
    return [np.where(objects[each][..., None], median.background, sample[each]) for each in np.sort(emptiest)]


_STRIDE = 8
_RESNET = "microsoft/resnet-50"


class MiddleLayers(HubEncoder):
    """As published: a ResNet's second and third stages, the third enlarged to the second's grid."""

    def feature_maps(self, rgb: Image) -> NDArray[np.float32]:
        network = self._load()
        import torch

        pixels = ((rgb / 255 - self.identity["mean"]) / self.identity["deviation"]).astype(np.float32)
        with hub.inference(network.device):
            batch = torch.from_numpy(pixels).permute(0, 3, 1, 2).to(network.device)
            try:
                stages = network(pixel_values=batch, output_hidden_states=True).hidden_states
                by_stride = {round(rgb.shape[1] / each.shape[2]): each for each in stages if each.ndim == 4}
                fine, coarse = by_stride[_STRIDE], by_stride[2 * _STRIDE]
            except (KeyError, ValueError, TypeError, AssertionError, RuntimeError):
                raise InputError(
                    f"{self.identity['name']}: PatchCore needs a convolutional network, such as {_RESNET}"
                ) from None
            enlarged = torch.nn.functional.interpolate(coarse, fine.shape[2:], mode="bilinear")
            return np.asarray(torch.cat([fine, enlarged], dim=1).cpu().numpy())


def prepare(footage: Footage, settings: BaselineSettings) -> PatchCore:
    if settings.backbone is None:  # nothing is downloaded unless it is named
        logging.getLogger("dsde").info("For PatchCore as published, add --backbone %s.", _RESNET)
    encoding = EncoderSettings.parse(EncoderSettings.pick(settings.model_dump(exclude_none=True)))
    encoder = load_patch_encoder(encoding)
    return PatchCore(footage.sample(), encoder, settings.threshold, settings.seed)


def load_patch_encoder(settings: EncoderSettings) -> Encoder:
    """Unless `settings` name a layer, the last with a cell for every 8×8 pixels, if there is one."""
    if settings.backbone and hub.is_model(settings.backbone):
        return MiddleLayers.open(settings)
    encoder = load_encoder(settings)
    layer = (
        None if encoder.weights is None or settings.layer else _middle_layer(encoder.weights, encoder.size)
    )
    try:
        return load_encoder(settings.model_copy(update={"layer": layer})) if layer else encoder
    except InputError:  # too large to be a feature map
        return encoder


def _middle_layer(weights: bytes, size: tuple[int, int]) -> str | None:
    model = onnx.load_model_from_string(weights)
    entry = onnx_graphs.image_input(model)
    names = [
        node.input[0] for node in model.graph.node if node.op_type == "Conv" and node.input[0] != entry.name
    ]
    if not names:
        return None
    shape = (*size, entry.channels) if entry.channels_last else (entry.channels, *size)
    names = list(dict.fromkeys(names))
    blank = {entry.name: np.zeros((entry.batch or 1, *shape), entry.dtype)}
    tensors = onnx_graphs.open_session(model, names, optimise=False).run(names, blank)
    rows = (size[0] // _STRIDE, -(-size[0] // _STRIDE))
    fitting = [
        name for name, each in zip(names, tensors, strict=True) if each.ndim == 4 and each.shape[2] in rows
    ]
    return fitting[-1] if fitting else None
