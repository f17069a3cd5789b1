"""What a source has to say about how it was read."""

from collections.abc import Iterator

from bigreg.errors import warn


class Notes:
    """Notes in the order in which they came, each once. Copies of a source share them."""

    def __init__(self) -> None:
        self._is_due: dict[str, bool] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._is_due))

    def add(self, text: str) -> None:
        """Add a note, unless it is there already."""
        self._is_due.setdefault(text, False)

    def add_warning(self, text: str) -> None:
        """Add a note that `issue_warnings` also gives as a warning. A reading thread may call this."""
        self._is_due.setdefault(text, True)

    def issue_warnings(self) -> None:
        """Give the warnings that have not been given yet."""
        for text in self:
            if self._is_due[text]:
                self._is_due[text] = False
                warn(text)
