import json
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib.util import find_spec
from types import SimpleNamespace

import av
import numpy as np
import pytest
import skimage.data

from dsde.boxes import overlaps
from dsde.errors import InputError
from dsde.networks import hub
from dsde.networks.detectors import load_detector
from dsde.networks.devices import chosen_device
from dsde.networks.encoders import fingerprint, load_encoder, restore_encoder
from dsde.settings.classify import EncoderSettings, names_a_file
from dsde.stages.describe.encoded import encode

DETR, DINO = "facebook/detr-resnet-50", "facebook/dinov2-small"
DETECTOR = {"architectures": ["DetrForObjectDetection"], "id2label": {"0": "person"}}
ENCODER = {"architectures": ["ViTModel"], "image_size": 32}

needs_extra = pytest.mark.skipif(find_spec("transformers") is None, reason="needs the networks extra")


def encoder(backbone, **settings):
    return load_encoder(EncoderSettings(backbone=backbone, **settings))


def detector(network):
    return load_detector(str(network))


def saved(folder, config, **files):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.json").write_text(json.dumps(config))
    for name, content in files.items():
        (folder / name.replace("__", ".")).write_bytes(content)
    return folder


def test_names_and_paths_are_told_apart(tmp_path):
    saved(tmp_path / "detr", {})
    (tmp_path / "shape").mkdir()
    paths = ["detr", "models/yolo.onnx", "./a/b", "/a/b", "~/a", "a/b/c", "yolo.pt"]
    assert [name for name in [*paths, "shape", "mobilenet", DETR] if names_a_file(name, tmp_path)] == paths


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(hub, "find_spec", lambda module: None)
    for load in (encoder, detector):
        with pytest.raises(InputError, match=r"needs torch.*\[networks\]"):
            load(DETR)


@needs_extra
@pytest.mark.parametrize(
    ("load", "config", "files", "message"),
    [
        (detector, ENCODER, {}, "is a ViTModel, not an object detector"),
        (encoder, DETECTOR, {}, "is a DetrForObjectDetection, not an image encoder"),
        (encoder, {"architectures": ["BertModel"]}, {}, "not an image encoder"),
        (detector, {**DETECTOR, "auto_map": {}}, {}, "code of its own"),
        (detector, DETECTOR, {"pytorch_model__bin": b"0"}, "a pickle"),
        (encoder, ENCODER, {"model__safetensors": b"\x40" + bytes(20)}, "cut short"),
        (encoder, [], {}, "not valid JSON"),
    ],
)
def test_a_folder_of_the_wrong_kind_is_refused(tmp_path, load, config, files, message):
    with pytest.raises(InputError, match=message):
        load(saved(tmp_path / "model", config, **files))


@needs_extra
@pytest.mark.parametrize(("status", "message"), [(404, "no such folder, nor model"), (400, "not downloaded")])
def test_a_mistyped_name_and_a_failed_download_are_explained(tmp_path, status, message):
    class Hub(BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_response(status)
            if status == 404:
                self.send_header("X-Error-Code", "RepoNotFound")
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        own = {"HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}", "HF_HUB_CACHE": str(tmp_path)}
        script = "from dsde.networks.detectors import load_detector; load_detector('some/detector')"
        environment = os.environ | own | {"no_proxy": "127.0.0.1"}
        result = subprocess.run(
            [sys.executable, "-c", script], env=environment, capture_output=True, text=True
        )
        server.shutdown()
    assert f"some/detector: {message}" in result.stderr.splitlines()[-1]


@needs_extra
@pytest.mark.slow
def test_detr_finds_a_person_where_she_is_and_nobody_in_an_empty_picture():
    empty = np.full((600, 1000, 3), 120, np.uint8)
    picture, detr = empty.copy(), detector(DETR)
    picture[88:, 450:962] = skimage.data.astronaut()  # part of scikit-image's package
    with_her, without = (
        found.boxes[(found.codes == detr.classes.index("person")) & (found.scores > detr.confidence)]
        for found in detr.detect([picture, empty])
    )
    assert (len(with_her), len(without)) == (1, 0)
    assert overlaps(with_her[0], np.array([465, 103, 820, 600])) > 0.7


@needs_extra
@pytest.mark.slow
def test_detr_finds_the_people_in_a_street(shared):
    street = shared / "data/tud-stadtmitte"
    with av.open(street / "street.mp4") as video:
        frames = [each.to_ndarray(format="rgb24") for each in video.decode(video=0)][::150]
    detr, truth = detector(DETR), np.loadtxt(street / "gt.txt", delimiter=",")
    assert len(detr.identity["revision"]) == 40
    for number, found in zip((1, 151), detr.detect(frames), strict=True):
        boxes = truth[truth[:, 0] == number, 2:6]
        boxes[:, 2:] += boxes[:, :2]
        people = found.boxes[(found.codes == detr.classes.index("person")) & (found.scores > detr.confidence)]
        assert (overlaps(boxes[:, None], people).max(axis=1) > 0.5).mean() > 0.7
        assert len(people) <= len(boxes) + 2


@needs_extra
@pytest.mark.slow
def test_dinov2_tells_shapes_apart_and_a_saved_copy_is_the_same_encoder(tmp_path):
    from huggingface_hub import try_to_load_from_cache

    named = encoder(DINO)
    for name in ("config.json", "preprocessor_config.json", "model.safetensors"):
        shutil.copy(try_to_load_from_cache(DINO, name), tmp_path / name)
    assert fingerprint(encoder(tmp_path).identity) == fingerprint(named.identity)

    crops = np.full((3, *named.size, 3), 90, np.uint8)
    crops[0, 10:116, 45:75] = crops[1, 12:118, 50:82] = crops[2, 45:75, 10:116] = (220, 40, 40)
    upright, moved, lying = encode(restore_encoder(named.identity, named.weights), crops, pooled=True)
    assert len(upright) == 768
    assert np.linalg.norm(upright - moved) < np.linalg.norm(upright - lying)


@needs_extra
@pytest.mark.slow
def test_weights_that_do_not_fit_their_config_are_not_left_random(tmp_path):
    from safetensors.numpy import save

    config = {**ENCODER, "model_type": "vit", "hidden_size": 12, "num_hidden_layers": 1}
    folder = saved(tmp_path, config, model__safetensors=save({"other": np.zeros(3, np.float32)}))
    with pytest.raises(InputError, match="its weights lack"):
        encoder(folder).feature_maps(np.zeros((1, 32, 32, 3), np.uint8))


@needs_extra
@pytest.mark.slow
def test_a_detector_that_was_trained_on_padded_pictures_has_its_boxes_scaled_back(tmp_path):
    import torch
    import transformers as t

    backbone = t.ResNetConfig(embedding_size=4, hidden_sizes=[4], depths=[1], layer_type="basic")
    sizes = {
        "d_model": 8,
        "encoder_layers": 1,
        "decoder_layers": 1,
        "encoder_ffn_dim": 8,
        "decoder_ffn_dim": 8,
    }
    model = t.DetrForObjectDetection(
        t.DetrConfig(backbone_config=backbone, num_queries=1, num_labels=1, **sizes)
    )
    head = model.bbox_predictor.layers[-1]
    with torch.no_grad():  # x 300 to 400 and y 200 to 350, in a picture of 640 by 360 that is padded square
        head.weight.zero_()
        head.bias.copy_(torch.logit(torch.tensor([350, 275, 100, 150]) / 640))
        model.class_labels_classifier.bias.copy_(torch.tensor([20, 0]))
    model.save_pretrained(tmp_path)
    fitting = {"size": {"max_height": 64, "max_width": 64}, "pad_size": {"height": 64, "width": 64}}
    t.DetrImageProcessor(do_pad=True, **fitting).save_pretrained(tmp_path)
    [found] = detector(tmp_path).detect([np.zeros((360, 640, 3), np.uint8)])
    np.testing.assert_allclose(found.boxes, [[300, 200, 400, 350]], atol=1)


@needs_extra
def test_the_means_are_found_in_a_processor_saved_by_transformers_5(tmp_path):
    from safetensors.numpy import save

    processor = json.dumps({"image_processor": {"image_mean": [0.5] * 3, "image_std": [0.5] * 3}}).encode()
    weights = save({"any": np.zeros(1, np.float32)})
    folder = saved(tmp_path, ENCODER, processor_config__json=processor, model__safetensors=weights)
    assert encoder(folder).identity["mean"] == [0.5] * 3


@needs_extra
@pytest.mark.slow
def test_a_masked_autoencoder_sees_every_patch_in_its_place(tmp_path):
    import transformers as t

    sizes = {"hidden_size": 12, "num_hidden_layers": 0, "num_attention_heads": 1, "intermediate_size": 8}
    t.ViTMAEModel(t.ViTMAEConfig(image_size=32, patch_size=8, **sizes)).save_pretrained(tmp_path)
    pictures = np.zeros((2, 32, 32, 3), np.uint8)
    pictures[1, 8:16, 24:] = 255
    plain, marked = encoder(tmp_path).feature_maps(pictures)
    assert np.argwhere(np.abs(marked - plain).max(axis=0) > 1e-4).tolist() == [[1, 3]]


@needs_extra
@pytest.mark.slow
@pytest.mark.parametrize("saver", ["timm", "transformers"])
def test_a_newly_saved_swin_gives_its_channels_first(tmp_path, saver):
    import timm
    import transformers as t

    name = "swin_tiny_patch4_window7_224"
    sizes = {"embed_dim": 6, "depths": [1, 1], "num_heads": [1, 1]}
    if saver == "timm":
        network = timm.create_model(name, **sizes)
        timm.models.save_for_hf(network, tmp_path, model_args=sizes, safe_serialization=True)
    else:
        t.TimmWrapperModel(t.TimmWrapperConfig(architecture=name, model_args=sizes)).save_pretrained(tmp_path)
    assert encoder(tmp_path).feature_maps(np.zeros((1, 224, 224, 3), np.uint8)).shape == (1, 12, 28, 28)


@needs_extra
@pytest.mark.slow
def test_threads_take_turns_on_an_apple_gpu():
    inside = []

    def count_others(number):
        with hub.inference(SimpleNamespace(type="mps")):
            inside.append(number)
            time.sleep(0.02)
            others = len(inside) - 1
            inside.remove(number)
        return others

    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(count_others, range(4))) == [0] * 4


def test_the_device_is_chosen_in_the_environment(monkeypatch):
    for given, device in [("", None), ("auto", None), (" CUDA:1", "cuda:1"), ("cpu", "cpu")]:
        monkeypatch.setenv("DSDE_DEVICE", given)
        assert chosen_device() == device
    monkeypatch.setenv("DSDE_DEVICE", "fast")
    with pytest.raises(InputError, match="DSDE_DEVICE: 'fast' is no device"):
        chosen_device()
