"""The failures that users are told about in plain words."""

import contextlib
import errno
from collections.abc import Iterator


class SpdebridgeError(Exception):
    """The base of all errors that carry a message for the user."""

    exit_code = 1


class InputError(SpdebridgeError):
    """The input is wrong, or the output is in the way. Nothing was changed."""

    exit_code = 2


class RunError(SpdebridgeError):
    """The run could not finish: a path blew up, a disk filled, a worker died."""


_FAILURES = {  # by the system's error numbers: what went wrong, and the cure
    (errno.ENOSPC,): ("cannot write", "make room on the disk"),
    (errno.EDQUOT,): ("cannot write", "make room within your disk quota"),
    (errno.EFBIG,): ("cannot write", "raise the limit on a file's size (ulimit -f), or use a file system without one"),
    (errno.EACCES, errno.EPERM, errno.EROFS): ("not allowed", "change the permissions, or choose another -o"),
    (errno.EMFILE, errno.ENFILE): ("cannot open a file", "raise the limit (ulimit -n), or use fewer --workers"),
    (errno.ENOMEM, errno.EAGAIN): ("out of memory or processes", "use fewer --workers"),
    (errno.EIO, errno.ESTALE): ("the file system failed", "check the disk or its network connection"),
    (errno.ENOENT,): ("a file or folder is missing", "check that nothing moves or removes it"),
    (errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.ENAMETOOLONG): ("cannot use this path", "choose another -o"),
}


def explained(error: OSError) -> str:
    """Say what the system refused, and the cure."""
    unknown = "the system reported an error", "remove its cause"
    failure, cure = next((words for numbers, words in _FAILURES.items() if error.errno in numbers), unknown)
    place = f": {error.filename}" if error.filename else ""
    return f"{failure} ({error.strerror or error}{place}); {cure}"


@contextlib.contextmanager
def writing(file: object) -> Iterator[None]:
    """Name the file in the error of a full disk. The system names one only if it cannot be opened."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) and not error.filename:
            error.filename = str(file)
        raise
