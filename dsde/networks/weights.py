"""Gets an ONNX model: from the user's file, or MobileNet by download if the user names it."""

import logging
from dataclasses import dataclass
from pathlib import Path

from dsde.errors import DsdeError, InputError

MOBILENET = "mobilenet"

_LARGEST_FILE = 2**31 - 1  # protobuf's limit
_TIMEOUT_SECONDS = 30


@dataclass(frozen=True)
class Download:
    url: str
    sha256: str


MOBILENET_DOWNLOAD = Download(
    # The repository keeps its models in Git LFS, which this form of address resolves.
    url="https://github.com/opencv/opencv_zoo/raw/48b10fa505aeb51fbd127fc60a5c660040e823b7/"
    "models/image_classification_mobilenet/image_classification_mobilenetv1_2022apr.onnx",
    sha256="cf4c563b54e7144d7c2803ee22a6471e68ae87377554724d501624f602395bea",
)


def read_onnx(path: Path, choices: str) -> bytes:
    """The model in the file, with every tensor inside. `choices` tells the user what else may be named."""
    if not path.is_file():
        raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}; {choices}")
    if path.suffix.lower() in (".pt", ".pth"):
        raise InputError(f"{path}: is a PyTorch pickle, which dsde does not load; export it to ONNX")
    return _self_contained(path)


def read_mobilenet() -> bytes:
    return _self_contained(fetch(MOBILENET_DOWNLOAD))


def fetch(download: Download) -> Path:
    """The file in the user's cache, downloaded unless a copy with the right checksum is there."""
    import pooch

    path = Path(pooch.os_cache("dsde"), download.url.rpartition("/")[2])
    if not path.exists():
        logging.getLogger("dsde").info("Downloading %s to %s", download.url, path.parent)
    pooch.get_logger().setLevel(logging.WARNING)
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
    remedy = "fetch it elsewhere and give --backbone FILE --input-scaling imagenet, or use --backbone shape"
    try:
        pooch.retrieve(download.url, f"sha256:{download.sha256}", path.name, path.parent, None, downloader)
    except OSError as error:
        raise DsdeError(f"{download.url}: not downloaded ({type(error).__name__}); {remedy}") from None
    except ValueError:
        raise DsdeError(f"{download.url}: the download has the wrong checksum; {remedy}") from None
    return path


def _self_contained(path: Path) -> bytes:
    import onnx
    from google.protobuf.message import DecodeError, EncodeError

    if path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{path}: larger than 2 GB, which is the limit for an ONNX model")
    try:
        data = path.read_bytes()
        model = onnx.load_model_from_string(data)
        if not model.graph.node:
            raise DecodeError
        if any(map(onnx.external_data_helper.uses_external_data, model.graph.initializer)):
            onnx.load_external_data_for_model(model, str(path.parent))
            return bytes(model.SerializeToString())
    except DecodeError:
        raise InputError(f"{path}: not an ONNX model, or cut short") from None
    except (OSError, ValueError, EncodeError, onnx.checker.ValidationError) as error:
        raise InputError(f"{path}: cannot be read ({error})") from None
    return data
