"""A describer: an image-text model of the SigLIP or CLIP kind. It puts pictures and phrases in one space.

Its two sides are packed apart, since workers need only the one for pictures. Neither needs PyTorch.
"""

import hashlib
import io
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dsde.errors import InputError
from dsde.frames import Image
from dsde.networks import hub, towers
from dsde.settings.classify import names_a_file

KIND = "describer"
EXAMPLE = "google/siglip-base-patch16-224"

Vectors = NDArray[np.float32]

_EXTRA = ("huggingface_hub", "safetensors", "tokenizers")
_PACKING = 1  # the version of how a model's files become the packed sides
_CLIP_MEAN, _CLIP_DEVIATION = [0.48145466, 0.4578275, 0.40821073], [0.26862954, 0.26130258, 0.27577711]


class _Family(NamedTuple):
    """What transformers assumes where a model's files are silent."""

    activation: str
    epsilon: float
    text_heads: int
    mean: list[float]
    deviation: list[float]


_FAMILIES = {
    "siglip": _Family("gelu_pytorch_tanh", 1e-6, 12, [0.5] * 3, [0.5] * 3),
    "clip": _Family("quick_gelu", 1e-5, 8, _CLIP_MEAN, _CLIP_DEVIATION),
}


class Packed(NamedTuple):
    """`identity` has name, kind, revision, `source` (the checksum of the files), `sha256` and `text` (those
    of the two sides), `size` (of a picture), `width` (of a vector), and `scale` (from cosines to logits)."""

    identity: hub.Json
    image: bytes
    text: bytes


class ModelFiles:
    """A model in a folder or on the hub. Opening it checks it, and downloads it if need be."""

    def __init__(self, network: str) -> None:
        hub.require_extra(network, _EXTRA, "describer")
        if not hub.is_model(network):
            raise InputError(f"{network}: is neither a folder nor a Hugging Face name, such as {EXAMPLE}")
        self._network, self._source = network, hub.source_of(network)
        self._config = hub.read_config(self._source, network, _fault)
        self._family = _FAMILIES[self._config["model_type"]]
        if (tokenizer := self._source.file("tokenizer.json")) is None:
            raise InputError(
                f"{network}: has no tokenizer.json, so it cannot read phrases; save its tokenizer"
            )
        self._tokenizer = json.dumps(hub.read_json(tokenizer))
        self._weights = hub.weights_file(self._source, network)
        self._preprocessor = hub.read_preprocessor(self._source)
        self.name = self._source.name
        self.origin = str(Path(network).expanduser().absolute()) if names_a_file(network) else network

    @cached_property
    def checksum(self) -> str:
        """Of all that decides the packed sides."""
        facts = [_PACKING, _checksum(self._weights), self._config, self._preprocessor, self._tokenizer]
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()

    @cached_property
    def reader(self) -> "Reader":
        siglip = self._config["model_type"] == "siglip"
        length = self._config["text_config"].get("max_position_embeddings", 64 if siglip else 77)
        file = self._source.file("tokenizer_config.json")
        padding = (hub.read_json(file) if file else {}).get("pad_token") or "</s>"
        padding = padding["content"] if isinstance(padding, dict) else padding
        with _loading(self._network):
            return Reader(self._tokenizer, length, padding if siglip else None)

    def pack(self) -> Packed:
        """The weights as float16, which is finer than the 8 bits that they are run with."""
        from safetensors import safe_open

        family, processor = self._family, self._preprocessor
        with _loading(self._network), safe_open(self._weights, "numpy") as file:

            def side(prefix: str, projection: str) -> dict[str, NDArray[np.float16]]:
                names = {each: each.removeprefix(prefix) for each in file.keys() if each.startswith(prefix)}  # noqa: SIM118
                if self._config["model_type"] == "clip":
                    names[projection] = "projection"
                return {
                    short: file.get_tensor(name).astype(np.float16) for name, short in sorted(names.items())
                }

            seeing = side("vision_model.", "visual_projection.weight")
            patch = seeing["embeddings.patch_embedding.weight"].shape[-1]
            size = patch * int(np.sqrt(len(seeing["embeddings.position_embedding.weight"])))
            scaling = {
                "mean": processor.get("image_mean") or family.mean,
                "deviation": processor.get("image_std") or family.deviation,
            }
            image = _packed(seeing, shape=self._shape("vision_config", 12), patch=patch, **scaling)
            reading = side("text_model.", "text_projection.weight")
            width = len(reading["head.weight" if "head.weight" in reading else "projection"])
            text = _packed(
                reading, shape=self._shape("text_config", family.text_heads), reader=self.reader.facts
            )
            scale = float(np.exp(file.get_tensor("logit_scale").astype(np.float64).item()))
        identity = {
            "name": self.name,
            "kind": KIND,
            "revision": self._source.revision,
            "source": self.checksum,
        }
        identity |= {"sha256": hashlib.sha256(image).hexdigest(), "text": hashlib.sha256(text).hexdigest()}
        return Packed(identity | {"size": [size, size], "width": width, "scale": scale}, image, text)

    def _shape(self, side: str, heads: int) -> towers.Shape:
        config, family = self._config[side], self._family
        return towers.Shape(
            config.get("num_attention_heads", heads),
            config.get("hidden_act", family.activation),
            config.get("layer_norm_eps", family.epsilon),
        )


class Reader:
    """Turns phrases into tokens. SigLIP wants them padded to `length` with `padding`; CLIP has none."""

    def __init__(self, tokenizer: str, length: int, padding: str | None) -> None:
        from tokenizers import Tokenizer

        self.facts, self._length = [tokenizer, length, padding], length
        self._tokenizer = Tokenizer.from_str(tokenizer)
        self._tokenizer.no_truncation()
        self._tokenizer.no_padding()
        self._padding = [] if padding is None else [int(self._tokenizer.token_to_id(padding))]
        self._unknown = self._tokenizer.token_to_id("<unk>")

    def tokens(self, phrase: str) -> list[int]:
        """Refuses a phrase that the model would cut short, or could not read."""
        shown = repr(phrase if len(phrase) <= 60 else f"{phrase[:57]}...")
        if not re.search(r"\w", phrase):
            raise InputError(f"{shown}: the phrase has no words; say what is to be seen")
        encoded = self._tokenizer.encode(phrase.lower())
        ids: list[int] = encoded.ids
        as_bytes = sum(token.startswith("<0x") for token in encoded.tokens)  # letters outside its vocabulary
        if self._unknown in ids or as_bytes > len(ids) / 2:
            raise InputError(f"{shown}: has letters that the model does not know; write it in English")
        if len(ids) > self._length:
            raise InputError(
                f"{shown}: is too long; it has {len(ids)} tokens, and the model reads {self._length}"
            )
        return ids + self._padding * (self._length - len(ids))


class ImageSide:
    def __init__(self, name: str, packed: bytes, precision: towers.Precision | None = None) -> None:
        self._name, self._precision = name, precision or towers.best_precision()
        with _loading(name), np.load(io.BytesIO(packed), allow_pickle=False) as weights:
            self._facts = json.loads(bytes(weights["facts"]))
            self._session = towers.image_tower(weights, towers.Shape(*self._facts["shape"]), self._precision)

    def vectors(self, pictures: Image) -> Vectors:
        """From (n, size, size, 3) RGB to unit vectors."""
        mean, deviation = (np.float32(self._facts[each]) * 255 for each in ("mean", "deviation"))
        patch = self._facts["patch"]
        across = pictures.shape[1] // patch
        pixels = ((pictures - mean) / deviation).reshape(-1, across, patch, across, patch, 3)
        patches = pixels.transpose(0, 1, 3, 5, 2, 4).reshape(len(pictures), across**2, -1)
        batches = [patches] if self._precision == "float32" else patches[:, None]  # one fits a core's cache
        with _loading(self._name):
            return unit(
                np.concatenate([self._session.run(None, {towers.INPUT: each})[0] for each in batches])
            )


class DescriberEncoder:
    """A run's describer as a classifier's encoder, for pictures that the describe stage has not seen."""

    pools = False

    def __init__(self, identity: Mapping[str, Any], weights: bytes | None) -> None:
        self.identity, self.weights = dict(identity), weights
        self.size: tuple[int, int] = identity["size"][0], identity["size"][1]

    @cached_property
    def _side(self) -> ImageSide:
        return ImageSide(self.identity["name"], self.weights or b"")

    @classmethod
    def open(cls, settings: Any) -> Self:
        raise InputError(f"backbone: '{KIND}' needs a run that has one; run `dsde describe` with --describer")

    def feature_maps(self, rgb: Image) -> Vectors:
        return self._side.vectors(rgb)[:, :, None, None]


class TextSide:
    def __init__(self, name: str, packed: bytes) -> None:
        self._name = name
        with _loading(name), np.load(io.BytesIO(packed), allow_pickle=False) as weights:
            facts = json.loads(bytes(weights["facts"]))
            self._reader = Reader(*facts["reader"])
            self._words, self._places = (
                weights[f"embeddings.{each}_embedding.weight"] for each in ("token", "position")
            )
            self._session = towers.text_tower(weights, towers.Shape(*facts["shape"]))

    def vectors(self, phrases: Sequence[str]) -> Vectors:
        found = []
        for ids in map(self._reader.tokens, phrases):
            with _loading(self._name):
                tokens = self._words[ids].astype(np.float32) + self._places[: len(ids)]
                found.append(self._session.run(None, {towers.INPUT: tokens[None]})[0][0, -1])
        return unit(np.stack(found))


def unit(vectors: NDArray[Any]) -> Vectors:
    return np.asarray(
        vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12), np.float32
    )


def _fault(config: hub.Json) -> str | None:
    kind = str((config.get("architectures") or [config.get("model_type") or "model of another kind"])[0])
    sides = [config.get(f"{side}_config") for side in ("text", "vision")]
    for side, name in zip(sides, ("text", "image"), strict=True):
        if not isinstance(side, dict):
            return f"is a {kind}, which has no {name} side; a describer is a model such as {EXAMPLE}"
        if side.get("hidden_act", "gelu") not in towers.ACTIVATIONS:
            return f"uses the activation {side['hidden_act']!r}, which dsde does not have"
    if config.get("model_type") not in _FAMILIES:
        return f"is a {kind}; a describer is a SiglipModel or a CLIPModel, such as {EXAMPLE}"
    return None


def _checksum(path: Path) -> str:
    """The hub's cache names a large file by its checksum, which saves reading it at every scan."""
    if (real := path.resolve()).parent.name == "blobs" and re.fullmatch(r"[0-9a-f]{64}", real.name):
        return real.name
    return _read_checksum(real, real.stat().st_size, real.stat().st_mtime_ns)


@lru_cache(8)
def _read_checksum(path: Path, size: int, modified: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _packed(weights: Mapping[str, NDArray[Any]], **facts: Any) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, facts=np.frombuffer(json.dumps(facts).encode(), np.uint8), **weights)
    return buffer.getvalue()


@contextmanager
def _loading(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # tokenizers, safetensors and onnxruntime share no narrower class
        cause = f"its weights lack {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
        raise InputError(f"{name}: does not run as a describer ({cause[:300]})") from None
