import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest

from dsde.errors import DsdeError, InputError
from dsde.networks import weights
from dsde.networks.crops import crop
from dsde.networks.encoders import fingerprint, load_encoder, restore_encoder
from dsde.settings.classify import EncoderSettings
from dsde.stages.describe.encoded import encode
from tests.support.networks import CHANNELS, STRIDE, kernel, write_network

RGB = np.random.default_rng(0).integers(0, 256, (3, 32, 48, 3), np.uint8)


def load(backbone=None, **settings):
    return load_encoder(EncoderSettings(backbone=backbone, **settings))


def expected_maps(scaled):
    count, height, width, _ = scaled.shape
    cells = scaled.reshape(count, height // STRIDE, STRIDE, width // STRIDE, STRIDE, 3)
    return np.maximum(np.einsum("nyixjc,kcij->nkyx", cells, kernel()), 0)


@pytest.mark.parametrize(
    "shape", [("n", 3, "h", "w"), ("n", "h", "w", 3), (1, 3, 32, 48), (1, 32, 48, 3), (4, 3, 32, 48)]
)
def test_any_layout_gives_the_last_feature_map(tmp_path, shape):
    maps = load(write_network(tmp_path / "net.onnx", shape)).feature_maps(RGB)
    assert maps.dtype == np.float32
    np.testing.assert_allclose(maps, expected_maps(RGB / 127.5 - 1), atol=1e-4)


@pytest.mark.parametrize(
    ("scaling", "scaled"),
    [
        ("unit", RGB / 255),
        ("imagenet", (RGB / 255 - (0.485, 0.456, 0.406)) / (0.229, 0.224, 0.225)),
        ("caffe", RGB[..., ::-1] - np.array([103.939, 116.779, 123.68])),
        ("none", RGB),
    ],
)
def test_input_scaling(tmp_path, scaling, scaled):
    maps = load(write_network(tmp_path / "net.onnx"), input_scaling=scaling).feature_maps(RGB)
    np.testing.assert_allclose(maps, expected_maps(scaled), atol=1e-3)


def test_a_network_of_bytes_gets_them_unscaled(tmp_path):
    encoder = load(write_network(tmp_path / "net.onnx", uint8=True))
    np.testing.assert_allclose(encoder.feature_maps(RGB), expected_maps(RGB), atol=1e-3)


def test_a_fixed_size_is_used_and_not_overridden(tmp_path):
    path = write_network(tmp_path / "net.onnx", (1, 3, 64, 64))
    assert load(path).size == (64, 64)
    assert load(path).feature_maps(RGB).shape == (3, CHANNELS, 8, 8)
    with pytest.raises(InputError, match="takes 64x64 images only"):
        load(path, input_size=96)


def test_a_transformers_patches_become_a_map(tmp_path):
    encoder = load(write_network(tmp_path / "net.onnx", (1, 3, 32, 32), tokens=True))
    powers = np.exp(expected_maps(RGB[:, :, :32] / 127.5 - 1))
    expected = powers / powers.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(encoder.feature_maps(RGB[:, :, :32]), expected, atol=1e-4)


def test_a_named_layer(tmp_path):
    path = write_network(tmp_path / "net.onnx")
    assert load(path, layer="convolved").feature_maps(RGB).min() < 0
    assert load(path, layer="embedding").feature_maps(RGB).shape == (3, CHANNELS, 1, 1)
    with pytest.raises(InputError, match=r"no tensor 'nope'.*embedding"):
        load(path, layer="nope")


def test_an_encoder_is_restored_without_its_files(tmp_path):
    encoder = load(write_network(tmp_path / "net.onnx", external=True))
    (tmp_path / "tensors.bin").unlink()
    restored = restore_encoder(encoder.identity, encoder.weights)
    np.testing.assert_allclose(restored.feature_maps(RGB), expected_maps(RGB / 127.5 - 1), atol=1e-4)
    with pytest.raises(InputError, match=r"net\.onnx: cannot be read"):
        load(tmp_path / "net.onnx")


def test_identity_follows_content_and_options_but_not_the_name(tmp_path):
    def identify(name, seed=0, **options):
        return fingerprint(load(write_network(tmp_path / name, seed=seed), **options).identity)

    assert identify("a.onnx") == identify("b.onnx")
    for change in ({"seed": 1}, {"input_size": 64}, {"input_scaling": "unit"}, {"layer": "convolved"}):
        assert identify("a.onnx", **change) != identify("a.onnx")


@pytest.mark.parametrize("content", [b"", b"<html>Not found</html>", None])
def test_a_bad_file_is_refused_and_nothing_stands_in(tmp_path, content):
    if content is not None:
        (tmp_path / "net.onnx").write_bytes(content)
    with pytest.raises(InputError, match=r"net\.onnx: (not an ONNX model|no such file)"):
        load(tmp_path / "net.onnx")


def test_shape_tells_orientations_apart_and_takes_no_network_options():
    stripes = np.zeros((1, 64, 64, 3), np.uint8)
    stripes[:, :, ::4] = 200
    upright, level = (load().feature_maps(each)[0, :9] for each in (stripes, stripes.swapaxes(1, 2)))
    assert upright.sum(axis=(1, 2)).argmax() == 0
    assert level.sum(axis=(1, 2)).argmax() in (4, 5)
    with pytest.raises(InputError, match="input_size"):
        load("shape", input_size=100)


def test_pooled_features_ignore_mirroring(tmp_path):
    encoder = load(write_network(tmp_path / "net.onnx"))
    mirrored = RGB[:, :, ::-1]
    np.testing.assert_array_equal(*(encode(encoder, each, pooled=True) for each in (RGB, mirrored)))
    assert not np.array_equal(*(encode(encoder, each, pooled=False) for each in (RGB, mirrored)))


def test_crop_scales_source_boxes_and_is_never_empty():
    np.testing.assert_array_equal(crop(RGB[0], (8, 4, 21, 12), (64, 96)), RGB[0, 2:6, 4:11])
    assert crop(RGB[0], (60, -9, 70, -3)).shape == (1, 1, 3)
    assert crop(RGB[0], (0, 0, 9, 30), size=(20, 16)).shape == (20, 16, 3)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A server on loopback in place of the real address; gives the paths that it was asked for."""
    asked = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

    checksum = hashlib.sha256(write_network(tmp_path / "net.onnx").read_bytes()).hexdigest()
    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/net.onnx"
        monkeypatch.setattr(weights, "MOBILENET_DOWNLOAD", weights.Download(url, checksum))
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield asked
        server.shutdown()


def test_mobilenet_is_downloaded_once_and_only_when_named(served, tmp_path):
    assert load().identity["name"] == "shape"
    assert served == []
    assert load("mobilenet").identity["scaling"] == "imagenet"
    assert load("mobilenet").identity["name"] == "mobilenet"
    assert served == ["/net.onnx"]
    assert (tmp_path / "cache/dsde/net.onnx").exists()


def test_a_failed_download_is_an_error_and_leaves_nothing(served, tmp_path):
    write_network(tmp_path / "net.onnx", seed=1)
    with pytest.raises(DsdeError, match="wrong checksum"):
        load("mobilenet")
    (tmp_path / "net.onnx").unlink()
    with pytest.raises(DsdeError, match=r"not downloaded.*--backbone shape"):
        load("mobilenet")
    assert not list((tmp_path / "cache/dsde").iterdir())


def test_mobilenet_gives_the_papers_50176_features(shared):
    encoder = load(shared / "models/mobilenet_v1_classifier.onnx")
    assert encode(encoder, np.zeros((1, *encoder.size, 3), np.uint8), pooled=False).shape == (1, 50_176)
