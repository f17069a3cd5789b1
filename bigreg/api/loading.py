"""The verb that opens saved files."""

from bigreg.api.fit import Fit
from bigreg.api.moments import Moments
from bigreg.models.least_squares.saving import read_model
from bigreg.options import checked
from bigreg.saving.archive import damaged, read_archive
from bigreg.saving.moments import read_moments
from bigreg.sources.paths import PathLike, file_at
from bigreg.sources.storage import StorageOptions


@checked
def load(path: PathLike, *, storage_options: StorageOptions | None = None) -> Moments | Fit:
    """The `Moments` or the `Fit` that `save` wrote."""
    file = file_at(path, storage_options)
    content = read_archive(file)
    try:
        moments = read_moments(content["moments"], storage_options)
        return Fit(read_model(content["fit"], moments)) if "fit" in content else Moments(moments)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise damaged(file, "a part is missing or malformed") from error
