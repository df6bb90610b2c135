"""What an index codes its rows with, held without importing scikit-learn unless it came from it."""

from copy import copy
from typing import TYPE_CHECKING, Any, TypeAlias

from hashing.codec import CellCodec, Codec, SavedModel
from hashing.index.rankers.cells import cell_ranker
from hashing.index.rankers.models import model_ranker
from hashing.index.rankers.ranker import Ranker
from hashing.io.storage.archive import Arrays, Header, damage_reported
from hashing.runtime.arguments import check_choice

if TYPE_CHECKING:
    from hashing.models import HashingModel

Model: TypeAlias = "HashingModel | SavedModel"
Coder: TypeAlias = "Model | CellCodec"


def check_model(model: Model) -> Model:
    """A copy of a fitted model, which refitting the original cannot change."""
    if isinstance(model, SavedModel):
        return model
    from sklearn.utils.validation import check_is_fitted

    from hashing.models import HashingModel

    if not isinstance(model, HashingModel):
        raise TypeError(f"model must be a fitted hashing model, not {type(model).__name__}")
    check_is_fitted(model)
    return copy(model)


def ranker_of(coder: Coder, ranking: str, residual_weight: float) -> Ranker[Any]:
    """The one that the user's arguments name. A CellCodec has only its own."""
    if not isinstance(coder, CellCodec):
        return model_ranker(coder.codec_, ranking, residual_weight)
    check_choice("ranking", ranking, ("hamming", "decoder", "cells"))
    if residual_weight:
        raise ValueError("a residual weight needs a model and the ranking 'decoder'")
    return cell_ranker(coder)


def codec_of(model: Model) -> Codec:
    """Of a fitted model, or of a wrapper that passes its attributes on."""
    return (model if hasattr(model, "codec_") else check_model(model)).codec_


def as_estimator(model: Model, source: str = "the saved model") -> "HashingModel":
    """A new estimator; `source` is what an error calls the file."""
    if not isinstance(model, SavedModel):
        return copy(model)
    from hashing.models.archiving import restore_model

    with damage_reported(source):
        return restore_model(model.header, model.arrays)


def describe_coder(coder: Coder) -> tuple[Header, Arrays]:
    """Its part of an index file."""
    if isinstance(coder, CellCodec):
        header, arrays = coder.describe()
        return {"cell_codec": header}, arrays
    if isinstance(coder, SavedModel):
        return {"model": coder.header}, coder.arrays
    from hashing.models.archiving import describe_model

    header, arrays = describe_model(coder)
    return {"model": header}, arrays


def restore_coder(header: Header, arrays: Arrays) -> SavedModel | CellCodec:
    """The inverse of `describe_coder`."""
    if "cell_codec" in header:
        return CellCodec.restore(header["cell_codec"], arrays)
    return SavedModel(header["model"], arrays)
