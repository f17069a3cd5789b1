"""The verb that opens saved files."""

from typing import Any

import numpy as np

from bigreg.api.fit import Fit
from bigreg.api.moments import Moments
from bigreg.api.rehearsal import rehearse
from bigreg.errors import BigregError, warn
from bigreg.models.least_squares.saving import read_model
from bigreg.moments.accumulation import Accumulation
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
        What was saved. It has no source, so members that read rows need `source=`.

    Example:
        >>> import bigreg as br
        >>> br.fit("data/trees.csv", "volume ~ girth + height").save("trees.json")
        >>> br.load("trees.json").stats.rows_used
        31
    """
    file = file_at(path, storage_options)
    content = read_archive(file)
    troubles: list[str] = []
    try:
        with np.errstate(all="call", under="ignore", call=lambda trouble, _: troubles.append(trouble)):
            moments = read_moments(content["moments"], storage_options)
            opened = _result(content, moments)
            rehearse(opened, moments)
    except (BigregError, Warning, ImportError, MemoryError):
        raise
    except Exception as error:
        raise damaged(file, "a part is missing or malformed") from error
    if troubles:
        # A sound fit of extreme values may overflow too, and it must still open.
        warn(f"{file.name} holds numbers too extreme to compute with, so some figures may be undefined.")
    return opened


def _result(content: dict[str, Any], moments: Accumulation) -> Any:
    if "model" in content:
        from bigreg.models.common.saving import read_result

        return read_result(content["model"], moments)
    return Fit(read_model(content["fit"], moments)) if "fit" in content else Moments(moments)
