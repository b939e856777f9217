import json
from importlib.util import find_spec

import numpy as np
import pytest
import skimage.data

from dsde.errors import InputError
from dsde.networks import towers
from dsde.networks.crops import square_crop
from dsde.networks.describer import EXAMPLE, ImageSide, ModelFiles, TextSide, unit
from tests.support.describers import write_describer


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda folder: (folder / "tokenizer.json").unlink(), "has no tokenizer.json"),
        (lambda folder: (folder / "model.safetensors").write_bytes(b"@" + bytes(20)), "cut short"),
        (lambda folder: rewrite(folder, text_config=None), "has no text side"),
        (lambda folder: rewrite(folder, model_type="blip"), "a describer is a SiglipModel or a CLIPModel"),
        (lambda folder: rewrite(folder, auto_map={}), "code of its own"),
        (lambda folder: rewrite(folder, model_type="clip"), "does not run as a describer"),
    ],
)
def test_what_is_no_describer_is_refused_with_the_cause(tmp_path, change, message):
    change(write_describer(tmp_path))
    with pytest.raises(InputError, match=message):
        ModelFiles(str(tmp_path)).pack()


def rewrite(folder, **changes):
    file = folder / "config.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def test_a_square_crop_stays_inside_the_frame_and_keeps_proportions():
    frame = np.zeros((40, 100, 3), np.uint8)
    frame[:20, :10] = 255
    assert (
        square_crop(frame, (0, 0, 10, 20), (40, 100), 20, 1.0)[..., 0].mean(axis=0).tolist()
        == [255] * 10 + [0] * 10
    )
    assert (square_crop(frame, (0, 0, 100, 40), (40, 100), 20, 1.0)[:5] == 128).all()


@pytest.mark.slow
@pytest.mark.skipif(find_spec("transformers") is None, reason="needs the networks extra")
@pytest.mark.parametrize("family", ["Siglip", "CLIP"])
def test_both_sides_agree_with_transformers(tmp_path, family):
    import torch
    import transformers

    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2, "num_attention_heads": 4}
    config = getattr(transformers, f"{family}Config")(
        vision_config=sizes | {"image_size": 32, "patch_size": 8},
        text_config=sizes
        | {"vocab_size": 40, "max_position_embeddings": 8, "eos_token_id": 0, "bos_token_id": 1},
    )
    model = getattr(transformers, f"{family}Model")(config).eval()
    write_describer(tmp_path)  # for its tokenizer
    model.save_pretrained(tmp_path)
    files = ModelFiles(str(tmp_path))
    identity, image, text = files.pack()
    pictures = np.random.default_rng(0).integers(0, 256, (3, 32, 32, 3), np.uint8)
    processor = getattr(transformers, f"{family}ImageProcessor")(do_resize=False, do_center_crop=False)
    phrase = "red walking car"
    tokens = torch.tensor([files.reader.tokens(phrase)])
    model.text_model.eos_token_id = tokens[0, -1].item()  # CLIP pools there, and this tokenizer adds none
    with torch.no_grad():
        theirs = model(
            input_ids=tokens, pixel_values=processor(list(pictures), return_tensors="pt").pixel_values
        )
    np.testing.assert_allclose(
        TextSide("x", text).vectors([phrase]), unit(theirs.text_embeds.numpy()), atol=3e-3
    )
    for precision, tolerance in {"float32": 3e-3, "uint8": 0.03, towers.best_precision(): 0.03}.items():
        ours = ImageSide("x", image, precision).vectors(pictures)
        np.testing.assert_allclose(ours, theirs.image_embeds.numpy(), atol=tolerance)
    assert identity["scale"] == pytest.approx(model.logit_scale.exp().item())


@pytest.mark.slow
def test_the_real_model_says_what_is_in_a_few_crops():
    files = ModelFiles(EXAMPLE)
    identity, image, text = files.pack()
    photos = [skimage.data.astronaut(), skimage.data.chelsea(), skimage.data.coffee()]  # in its package
    crops = [square_crop(each, (0, 0, 300, 300), each.shape[:2], identity["size"][0], 1.5) for each in photos]
    phrases = TextSide(EXAMPLE, text).vectors(
        [f"a photo of {each}." for each in ("a woman", "a cat", "a cup")]
    )
    logits = np.sort(
        found := ImageSide(EXAMPLE, image).vectors(np.stack(crops)) @ phrases.T * identity["scale"]
    )
    assert found.argmax(axis=1).tolist() == [0, 1, 2]
    assert (logits[:, 2] - logits[:, 1] > 2).all()
    with pytest.raises(InputError, match="write it in English"):
        files.reader.tokens("没有戴安全帽的矿工")
