"""A tiny SigLIP, set by hand, for which a colour means a word; and footage painted in those colours."""

import json

import numpy as np
import pandas as pd
from safetensors.numpy import save_file
from tokenizers import Tokenizer, models, pre_tokenizers

import dsde
from dsde.footage.writing import write_video
from tests.support.paths import FPS, publish

RED, GREEN, BLUE, YELLOW, GREY = (220, 30, 30), (30, 220, 30), (30, 30, 220), (220, 220, 30), (128, 128, 128)
CYAN = (30, 220, 220)
# A figure in red is lying, one in blue is upright, one in green wears a helmet and one in yellow is a car.
# The axes are red, green, blue and plain.
_MEANINGS = {
    "lying fallen red": (1, -0.5, -0.5, 0),
    "helmet hat helmets hats green": (-0.5, 1, -0.5, 0),
    "standing walking blue": (-0.5, -0.5, 1, 0),
    "without bare no": (0, -1.5, 1.5, 0),
    "car yellow": (0.5, 0.5, -1, 0),
    "bicycle cyan": (-1, 0.5, 0.5, 0),
    "empty wall": (0, 0, 0, 1),
}
_WIDTH, _SIDE, _PATCH, _TOKENS = 8, 32, 8, 24


def _both_signs(rows):
    """So that a layer norm has no mean to take out."""
    return np.concatenate([rows, np.negative(rows)], axis=-1)


def write_describer(folder, seed=0):
    """Another `seed` gives a model that means the same, and has another checksum."""
    folder.mkdir(parents=True, exist_ok=True)
    words = {"</s>": (0,) * 4, "<other>": (0,) * 4}
    words |= {word: meaning for each, meaning in _MEANINGS.items() for word in each.split()}
    tokenizer = Tokenizer(models.WordLevel({word: n for n, word in enumerate(words)}, "<other>"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer.save(str(folder / "tokenizer.json"))

    same, none = np.eye(_WIDTH), np.zeros((_WIDTH, _WIDTH))
    layer, head = "text_model.encoder.layers.0", "vision_model.head"
    linear = {
        f"{layer}.self_attn.{part}_proj": same if part in ("v", "out") else none
        for part in ("q", "k", "v", "out")
    }
    linear |= {f"{block}.mlp.fc{n}": none for block in (layer, head) for n in (1, 2)}
    linear |= {"text_model.head": same, f"{head}.attention.out_proj": same}
    norms = [f"{layer}.layer_norm1", f"{layer}.layer_norm2", "text_model.final_layer_norm"]
    linear |= dict.fromkeys([*norms, "vision_model.post_layernorm", f"{head}.layernorm"], np.ones(_WIDTH))
    weights = {f"{name}.weight": weight for name, weight in linear.items()}
    weights |= {f"{name}.bias": np.zeros(_WIDTH) for name in linear}
    colours = _both_signs(np.c_[1.5 * np.eye(3) - 0.5, np.zeros(3)]).T
    weights |= {
        "text_model.embeddings.token_embedding.weight": _both_signs(np.array([*words.values()], float)),
        "text_model.embeddings.position_embedding.weight": np.zeros((_TOKENS, _WIDTH)),
        "vision_model.embeddings.patch_embedding.weight": colours[..., None, None]
        * np.full((_PATCH,) * 2, _PATCH**-2.0),
        "vision_model.embeddings.patch_embedding.bias": _both_signs([0, 0, 0, 0.1 + seed / 1000]),
        "vision_model.embeddings.position_embedding.weight": np.zeros(((_SIDE // _PATCH) ** 2, _WIDTH)),
        f"{head}.probe": np.zeros((1, 1, _WIDTH)),
        f"{head}.attention.in_proj_weight": np.r_[none, none, same],
        f"{head}.attention.in_proj_bias": np.zeros(3 * _WIDTH),
        "logit_scale": np.log([20.0]),
    }
    save_file(
        {name: np.ascontiguousarray(each, np.float32) for name, each in weights.items()},
        folder / "model.safetensors",
    )
    side = {"num_attention_heads": 1, "layer_norm_eps": 100.0}  # so large that the norms only scale
    config = {
        "model_type": "siglip",
        "vision_config": side,
        "text_config": side | {"max_position_embeddings": _TOKENS},
    }
    (folder / "config.json").write_text(json.dumps(config))
    return folder


def painted(path, colour):
    """A `tests.support.paths.path` in one colour."""
    return path.assign(colour=[colour] * len(path))


def paint_clip(file, frames, *paths):
    """240 x 320 pixels of grey, with the painted paths."""
    by_frame = dict(list(pd.concat(paths).groupby("frame")))

    def pictures():
        for frame in range(frames):
            picture = np.full((240, 320, 3), GREY, np.uint8)
            for row in by_frame[frame].itertuples() if frame in by_frame else ():
                picture[max(0, round(row.y0)) : round(row.y1), max(0, round(row.x0)) : round(row.x1)] = (
                    row.colour
                )
            yield picture

    file.parent.mkdir(parents=True, exist_ok=True)
    write_video(file, pictures(), FPS)


def painted_workspace(folder, frames, *paths, **ingest):
    """One clip, whose run has these paths as its tracks."""
    paint_clip(folder / "footage/20260314_080000.mp4", frames, *paths)
    dsde.ingest(folder / "footage", folder / "work", **{"size": "120x160", **ingest})
    publish(folder / "work", *(each.drop(columns="colour") for each in paths))
    return folder / "work"
