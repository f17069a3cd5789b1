"""The verb that opens saved files."""

from typing import Any

from bigreg.api.fit import Fit
from bigreg.api.moments import Moments
from bigreg.models.least_squares.saving import read_model
from bigreg.options import checked
from bigreg.saving.archive import damaged, read_archive
from bigreg.saving.moments import read_moments
from bigreg.sources.paths import PathLike, file_at
from bigreg.sources.storage import StorageOptions


@checked
def load(path: PathLike, *, storage_options: StorageOptions | None = None) -> Any:
    """Open a file that the `save` of `Moments` or of a fitted model wrote.

    Args:
        path: The file, on disk or at an s3:// address.
        storage_options: The keys and the endpoint for s3:// paths.

    Returns:
        What was saved. The file holds no rows, so members that read them need `source=`.

    Example:
        >>> import bigreg as br
        >>> br.fit("data/trees.csv", "volume ~ girth + height").save("trees.json")
        >>> br.load("trees.json").stats.rows_used
        31
    """
    file = file_at(path, storage_options)
    content = read_archive(file)
    try:
        moments = read_moments(content["moments"], storage_options)
        if "model" in content:
            from bigreg.models.common.saving import read_result

            return read_result(content["model"], moments)
        return Fit(read_model(content["fit"], moments)) if "fit" in content else Moments(moments)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise damaged(file, "a part is missing or malformed") from error
