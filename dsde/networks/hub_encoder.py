"""A Hugging Face image model, such as DINOv2, as an encoder."""

import math
import threading
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.frames import Image
from dsde.networks import hub
from dsde.networks.crops import resize
from dsde.settings.classify import EncoderSettings

_IMAGENET_MEAN, _IMAGENET_DEVIATION = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]
_USUAL_SIDE = 224
_READING = "reading"  # a stored classifier whose encoder lacks this key is shown the features that it learnt
_DINO_PATCHES = 9  # it takes any size, and a figure in a camera's frame seldom has more detail than this


class HubEncoder:
    pools = True

    def __init__(self, identity: Mapping[str, Any], weights: bytes | None) -> None:
        self.identity, self.weights = dict(identity), weights
        self.size: tuple[int, int] = (identity["size"][0], identity["size"][1])
        self._network: Any = None
        self._loading = threading.Lock()

    @classmethod
    def open(cls, settings: EncoderSettings) -> Self:
        for option in ("input_scaling", "layer"):
            if getattr(settings, option) is not None:
                raise InputError(f"{option}: applies to an ONNX network, not to {settings.backbone}")
        model = hub.open_model(str(settings.backbone), _fault)
        config = model.config.get("vision_config", model.config)
        timm, processor = config.get("pretrained_cfg") or {}, model.preprocessor
        side = config.get("image_size") or (timm.get("input_size") or [_USUAL_SIDE])[-1]
        if str(config.get("model_type")).startswith("dino") and "patch_size" in config:
            side = _DINO_PATCHES * config["patch_size"]
        side = settings.input_size or (side if isinstance(side, int) else side[-1])
        reread = timm or config.get("model_type") in ("vit_mae", "timm_wrapper")
        encoder = cls(
            {
                **model.identity,
                **({_READING: 2} if reread else {}),
                "size": [side, side],
                "mean": processor.get("image_mean") or timm.get("mean") or _IMAGENET_MEAN,
                "deviation": processor.get("image_std") or timm.get("std") or _IMAGENET_DEVIATION,
            },
            model.packed,
        )
        if settings.input_size:  # only running it tells whether it takes that size
            encoder.feature_maps(np.zeros((1, side, side, 3), np.uint8))
        return encoder

    def feature_maps(self, rgb: Image) -> NDArray[np.float32]:
        """The last hidden state. A transformer's class token is added to each patch as further channels."""
        network = self._load()
        import torch

        pixels = np.stack([resize(each, self.size) for each in rgb]) / np.float32(255)
        pixels = ((pixels - self.identity["mean"]) / self.identity["deviation"]).astype(np.float32)
        try:
            with hub.inference(network.device):
                batch = torch.from_numpy(pixels).permute(0, 3, 1, 2).to(network.device)
                inputs = {"pixel_values": batch}
                if hasattr(network.config, "mask_ratio"):  # MAE hides patches, and shuffles the rest by noise
                    network.config.mask_ratio = 0.0
                    order = torch.arange(network.embeddings.patch_embeddings.num_patches, device=batch.device)
                    inputs["noise"] = order.float().expand(len(batch), -1)
                hidden: NDArray[np.float32] = network(**inputs).last_hidden_state.cpu().numpy()
        except (ValueError, TypeError, AttributeError, AssertionError, RuntimeError) as error:
            cause = " ".join(str(error).split())[:300]
            raise InputError(f"{self.identity['name']}: does not run as an image encoder ({cause})") from None
        if hidden.ndim == 4:
            channels_last = hidden.shape[1] == hidden.shape[2] != hidden.shape[3]  # the map is square
            return hidden.transpose(0, 3, 1, 2) if channels_last and _READING in self.identity else hidden
        side = math.isqrt(hidden.shape[1])
        patches = hidden[:, -side * side :]
        if hidden.shape[1] > side * side:
            patches = np.concatenate([np.broadcast_to(hidden[:, :1], patches.shape), patches], axis=2)
        return patches.transpose(0, 2, 1).reshape(len(rgb), -1, side, side)

    def _load(self) -> Any:
        with self._loading:
            if self._network is None:
                with hub.unpacked(self.identity["name"], self.weights or b"") as folder:
                    from transformers import AutoModel

                    network = hub.load_network(AutoModel, folder)
                self._network = getattr(network, "vision_model", network)  # of a model of images and text
            return self._network


def _fault(config: hub.Json) -> str | None:
    architecture = str((config.get("architectures") or ["model of another kind"])[0])
    sees = {"num_channels", "image_size", "vision_config", "pretrained_cfg", "architecture"} & set(config)
    if not sees or config.get("is_encoder_decoder") or architecture.endswith("ForObjectDetection"):
        return f"is a {architecture}, not an image encoder such as facebook/dinov2-small"
    return None
