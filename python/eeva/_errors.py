"""The exceptions. Each is an `Error`, and only `OutcomeUnknownError` may have written anything."""


class Error(Exception):
    """A call failed. Raised as such if the server failed or could not start."""

    may_have_written = False


class OutcomeUnknownError(Error):
    """A change got no reply, or was not synced before a crash. It is applied whole or not at all."""

    may_have_written = True


class ConflictError(Error):
    """Another client changed what the transaction read, or holds the lease."""


class SnapshotExpiredError(Error):
    """The snapshot timed out or was dropped, or its server has restarted or failed over."""


class UnavailableError(Error):
    """The server can't be reached, or did not answer in time."""


class StoreChangedError(Error):
    """The address now serves another store. Connect again, and look the tables up again."""


class NotFoundError(Error, LookupError):
    """There is no such table or named snapshot, or the store does not retain that moment."""


class OutOfRangeError(Error, IndexError):
    """The page lies past the end of its table."""


class AlreadyExistsError(Error):
    """The name is taken."""


class InvalidArgumentError(Error, ValueError):
    """A value can't be used, or the object has been closed."""


class AccessError(Error):
    """TLS failed, the token is wrong or read-only, or the server is a replica."""


class ResourceExhaustedError(Error):
    """The server's disk, or one of its limits, is full."""


class DataLossError(Error):
    """A stored page failed its checksum."""


for _class in (Error, *Error.__subclasses__()):
    # Tracebacks then show the name by which a program can catch it.
    _class.__module__ = "eeva"
