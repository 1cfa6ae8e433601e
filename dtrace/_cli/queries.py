"""New rows for a trained model, read from the layer and normalised as its own rows were."""

from collections.abc import Sequence
from typing import Any

from dtrace._cli.inputs import check_encoding, open_stores, stored_recipe, with_known_targets
from dtrace._data import Dataset
from dtrace._data.as_trained import MAX_ABSENT, aligned, as_trained
from dtrace._data.cells.preprocessing import identified, normalized
from dtrace._importer import Options


def store_for(
    model: Any, paths: Sequence[str], options: Options, with_target: bool
) -> tuple[Dataset, str | None]:
    """The stores' rows, and the name under which their ids go into the predictions."""
    dataset = open_stores(paths, options)
    check_encoding(dataset, stored_recipe(model.metadata_), with_target=with_target)
    id_name: str | None
    if dataset._cells is not None:
        id_name = options.id or "cell"
        dataset = identified(dataset, options.id) if options.id else dataset
    else:
        own = stored_recipe(dataset._attributes)
        id_name = own.id if own else None if dataset._id_column is None else "id"
        if options.id not in (None, id_name):
            raise ValueError(f"{paths[0]} has no ids named {options.id!r}: import it with --id")

    names = getattr(model, "feature_names_in_", None)
    if options.align_features:
        share = MAX_ABSENT if options.max_absent is None else options.max_absent
        dataset = normalized(dataset, False, False) if options.no_normalize else dataset
        dataset = aligned(getattr(model, "preprocessing_", None), dataset, names, share)
    dataset = read_for(model, dataset, options, with_target)
    if with_target:
        dataset = with_known_targets(dataset, options)
    given = dataset.feature_names
    if names is not None and given is not None and list(names) != list(given):
        raise ValueError(
            f"the feature names of {dataset._name} are not the model's, in the same order: it has "
            f"{len(set(names) & set(given)):,} of those {len(names):,}, among its {len(given):,}. "
            "--align-features matches them by name"
        )
    return dataset, id_name


def read_for(model: Any, dataset: Dataset, options: Options, with_target: bool = False) -> Dataset:
    if options.no_normalize:
        dataset = normalized(dataset, False, False)
    return as_trained(getattr(model, "preprocessing_", None), dataset, with_target=with_target)
