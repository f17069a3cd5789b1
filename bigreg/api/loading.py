"""The verb that opens saved files."""

from bigreg.api.results import Fit
from bigreg.api.saving import read_model
from bigreg.moments.archive import damaged, read_archive
from bigreg.moments.moments import Moments
from bigreg.sources.paths import PathLike, file_at
from bigreg.sources.storage import StorageOptions


def load(path: PathLike, *, storage_options: StorageOptions | None = None) -> Moments | Fit:
    """The `Moments` or the `Fit` that `save` wrote."""
    file = file_at(path, storage_options)
    content = read_archive(file)
    try:
        moments = Moments._read(content["moments"], storage_options)
        return Fit(read_model(content["fit"], moments)) if "fit" in content else moments
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise damaged(file, "a part is missing or malformed") from error
