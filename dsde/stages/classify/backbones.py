"""Which classifier and which encoder a stage uses. Neither is ever swapped for another in silence."""

import logging
import os
from pathlib import Path

from dsde.errors import InputError
from dsde.locations import Location
from dsde.networks.describer import KIND as DESCRIBER
from dsde.networks.encoders import Encoder, load_encoder, restore_encoder
from dsde.settings.classify import EncoderSettings
from dsde.stages.classify.classifier import Classifier
from dsde.stages.classify.stored import has_classifier, read_classifier
from dsde.store.features import read_weights
from dsde.store.runs import Run
from dsde.store.workspace import Workspace

log = logging.getLogger("dsde")


def encoder_for_training(workspace: Workspace, settings: EncoderSettings, run: str = "default") -> Encoder:
    """The one that the user named, or else the stored classifier's, the run's describer, or `shape`."""
    named = settings.backbone is not None or settings.input_size or settings.input_scaling or settings.layer
    if settings.backbone == DESCRIBER or not (named or has_classifier(workspace)):
        found = Run.find(workspace, run)
        if found and (describer := found.record.describer):
            log.info("Using the stored vectors of the run's describer, %s", describer["name"])
            return restore_encoder(describer, read_weights(workspace, describer))
    if named:
        return load_encoder(settings)
    if not has_classifier(workspace):
        log.info("Using the 'shape' encoder, which needs no weights; --backbone names a stronger network")
        return load_encoder(settings)
    try:
        previous = read_classifier(workspace)
    except InputError as error:
        raise InputError(f"{error}, naming its encoder with --backbone") from None
    log.info("Using the encoder of the stored classifier, %s", previous.encoder["name"])
    return restore_encoder(previous.encoder, weights_for(previous, None, workspace))


def open_classifier(workspace: Workspace, location: "Location | None") -> tuple[Classifier, Workspace]:
    """The classifier in a file, in another workspace or else in this one, and the place that holds it."""
    if location is None:
        return read_classifier(workspace), workspace
    text = os.fspath(location)
    if "://" not in text and not Path(text).expanduser().exists():
        raise InputError(f"{text}: no such classifier file or workspace")
    if text.endswith(".npz") if "://" in text else Path(text).expanduser().is_file():
        folder, name = os.path.split(text)
        home = Workspace(folder or ".")
        return read_classifier(home, name), home
    return read_classifier(Workspace(text)), Workspace(text)


def weights_for(classifier: Classifier, backbone: str | None, *homes: Workspace) -> bytes | None:
    """The weights that the classifier was trained on, from `backbone` or else from one of `homes`."""
    identity = classifier.encoder
    expected = identity.get("sha256")
    trained_on = f"'{identity['name']}'" + (f" (SHA-256 {expected[:12]})" if expected else "")
    if backbone is not None and not backbone == identity["kind"] == DESCRIBER:
        given = load_encoder(EncoderSettings(backbone=backbone))
        if given.identity.get("sha256") != expected:
            raise InputError(f"{backbone}: is not the classifier's encoder, which is {trained_on}")
        return given.weights
    if expected is None:
        return restore_encoder(identity, None).weights
    for home in homes:
        if (weights := read_weights(home, identity)) is not None:
            return weights
    raise InputError(
        f"{homes[-1].location}: lacks the classifier's encoder, {trained_on}; give it with --backbone"
    )
