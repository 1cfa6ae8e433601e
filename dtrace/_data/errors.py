"""What goes wrong with data, and with the stores that hold it."""


class DataError(ValueError):
    """A value that no model can use. `row` is its place in the whole data set, where known."""

    def __init__(self, message: str, row: int | None = None) -> None:
        super().__init__(message)
        self.row = row


class NotNumericError(DataError, TypeError):
    """A feature that is not a number. scikit-learn's callers expect either base class."""


class StoreError(ValueError):
    """A store that is missing, incomplete, corrupt or changed. Trying again will not help."""


class StoreNotFoundError(StoreError, FileNotFoundError):
    """Nothing to open at a path. Never raised for a chunk, where OSError means "try again"."""


class StoreExistsError(StoreError, FileExistsError):
    """A path that cannot be written without losing what is there."""
