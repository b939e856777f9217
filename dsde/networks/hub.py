"""Hugging Face models: fetched when named, packed into one file that workers can share, and loaded.

Only JSON and safetensors are ever read, so neither a pickle nor a repository's own code can run.
"""

import hashlib
import io
import json
import logging
import threading
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from dsde.errors import DsdeError, InputError
from dsde.networks.devices import chosen_device
from dsde.settings.classify import names_a_file

KIND = "transformers"

_CONFIG, _PREPROCESSOR, _WEIGHTS = "config.json", "preprocessor_config.json", "model.safetensors"
_EXTRA = ("torch", "torchvision", "transformers", "timm", "huggingface_hub", "safetensors")

_loading = threading.Lock()  # transformers changes torch's global state while it builds a model
_using_mps = threading.Lock()  # Apple's GPU aborts the process if two threads use it at once

Json = dict[str, Any]


class Model(NamedTuple):
    """`identity` has name, kind, sha256 (of `packed`) and revision (None for a folder)."""

    identity: Json
    config: Json
    preprocessor: Json
    packed: bytes


def is_model(network: str) -> bool:
    """Whether this is a folder, or a name such as facebook/dinov2-small."""
    return Path(network).expanduser().is_dir() if names_a_file(network) else "/" in network


def require_extra(name: str, modules: Sequence[str] = _EXTRA, extra: str = "networks") -> None:
    if missing := [module for module in modules if find_spec(module) is None]:
        raise InputError(f"{name}: needs {', '.join(missing)}; install dsde with its extra, [{extra}]")


def source_of(network: str) -> "Source":
    return _Folder(network) if names_a_file(network) else _Repository(network)


def read_config(source: "Source", network: str, fault: Callable[[Json], str | None]) -> Json:
    if (file := source.file(_CONFIG)) is None:
        raise InputError(f"{network}: has no {_CONFIG}, so is not a Hugging Face model")
    config = read_json(file)
    if "auto_map" in config:
        raise InputError(f"{network}: needs code of its own, which dsde does not run")
    if cause := fault(config):
        raise InputError(f"{network}: {cause}")
    return config


def read_preprocessor(source: "Source") -> Json:
    """transformers 5 saves it inside the processor's file, for a model that also reads text."""
    if file := source.file(_PREPROCESSOR):
        return read_json(file)
    file = source.file("processor_config.json")
    return dict(read_json(file).get("image_processor") or {}) if file else {}


def weights_file(source: "Source", network: str) -> Path:
    if (weights := source.file(_WEIGHTS)) is None:
        raise InputError(f"{network}: has no {_WEIGHTS}; weights in a pickle or in shards are not loaded")
    _check_whole(weights)
    return weights


def open_model(network: str, fault: Callable[[Json], str | None]) -> Model:
    """The model in a folder or on the hub. `fault` sees its config before the weights are downloaded."""
    require_extra(network)
    source = source_of(network)
    config = read_config(source, network, fault)
    if isinstance(arguments := config.get("model_args"), dict):  # transformers would give it to timm twice
        arguments.pop("num_classes", None)
    preprocessor = {} if "pretrained_cfg" in config else read_preprocessor(source)  # timm has none
    weights = weights_file(source, network)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:  # with no dates, so that a copy has the same checksum
        archive.writestr(zipfile.ZipInfo(_CONFIG), json.dumps(config, sort_keys=True))
        archive.writestr(zipfile.ZipInfo(_PREPROCESSOR), json.dumps(preprocessor, sort_keys=True))
        archive.writestr(zipfile.ZipInfo(_WEIGHTS), weights.read_bytes())
    packed = buffer.getvalue()
    checksum = hashlib.sha256(packed).hexdigest()
    identity = {"name": source.name, "kind": KIND, "sha256": checksum, "revision": source.revision}
    return Model(identity, config, preprocessor, packed)


class _Folder:
    revision: str | None = None

    def __init__(self, path: str) -> None:
        self._path = Path(path).expanduser()
        self.name = self._path.resolve().name

    def file(self, name: str) -> Path | None:
        return self._path / name if (self._path / name).is_file() else None


class _Repository:
    """All files come from one revision. Once they are in the user's cache, the hub is not contacted."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.revision: str | None = None

    def file(self, name: str) -> Path | None:
        from huggingface_hub import errors, hf_hub_download, try_to_load_from_cache

        try:
            found = try_to_load_from_cache(self.name, name, revision=self.revision)
            if found is None:
                logging.getLogger("dsde").info("Downloading %s of %s from Hugging Face", name, self.name)
                found = hf_hub_download(self.name, name, revision=self.revision)
        except errors.RemoteEntryNotFoundError:
            return None
        except errors.GatedRepoError:
            raise InputError(f"{self.name}: is gated; accept its terms, and set HF_TOKEN") from None
        except (errors.RepositoryNotFoundError, errors.HFValidationError):
            raise InputError(f"{self.name}: no such folder, nor model on Hugging Face") from None
        except Exception as error:  # the errors of its HTTP client share no base class with ours
            raise DsdeError(
                f"{self.name}: not downloaded ({type(error).__name__}); check the name and the connection, "
                "or save the model elsewhere and give its folder"
            ) from None
        if not isinstance(found, str):  # the cache remembers that there is no such file
            return None
        self.revision = Path(found).parent.name
        return Path(found)


Source = _Folder | _Repository


def read_json(path: Path) -> Json:
    with suppress(ValueError):
        if isinstance(content := json.loads(path.read_bytes()), dict):
            return content
    raise InputError(f"{path}: is not valid JSON, or is cut short")


def _check_whole(weights: Path) -> None:
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(weights, "numpy"):
            pass
    except SafetensorError:
        raise InputError(f"{weights}: is not a safetensors file, or is cut short") from None


def packed_config(packed: bytes) -> Json:
    with zipfile.ZipFile(io.BytesIO(packed)) as archive:
        return dict(json.loads(archive.read(_CONFIG)))


@contextmanager
def unpacked(name: str, packed: bytes) -> Iterator[str]:
    """A folder from which transformers can load the model. A failure to do so becomes an InputError."""
    require_extra(name)
    with _loading, TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        from transformers.utils import logging as their_logging

        their_logging.set_verbosity_error()
        their_logging.disable_progress_bar()
        with zipfile.ZipFile(io.BytesIO(packed)) as archive:
            archive.extractall(folder, [_CONFIG, _PREPROCESSOR, _WEIGHTS])
        try:
            yield folder
        except (OSError, ValueError, KeyError, TypeError, AssertionError, RuntimeError, ImportError) as error:
            raise InputError(f"{name}: cannot be loaded ({' '.join(str(error).split())[:300]})") from None


def load_network(auto_class: Any, folder: str) -> Any:
    """The network ready for inference, on the chosen device, or else on a GPU if torch finds one."""
    import torch

    network, report = auto_class.from_pretrained(
        folder,
        local_files_only=True,
        use_safetensors=True,
        trust_remote_code=False,
        output_loading_info=True,
        dtype=torch.float32,
    )
    # They would be left random. A classifier's checkpoint has no pooler, and we use none.
    if missing := sorted(name for name in report["missing_keys"] if not name.startswith("pooler.")):
        raise ValueError(f"its weights lack {missing[0]}")
    device = torch.device(
        chosen_device() or torch.accelerator.current_accelerator(check_available=True) or "cpu"
    )
    with inference(device):
        return network.eval().to(device, memory_format=torch.channels_last)


@contextmanager
def inference(device: Any) -> Iterator[None]:
    """All use of the device goes inside, the copying of results too."""
    import torch

    torch.set_num_threads(1)  # Dask decides how many cores are used
    with _using_mps if device.type == "mps" else nullcontext(), torch.no_grad():
        yield
