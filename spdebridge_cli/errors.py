"""The failures that users are told about in plain words."""


class SpdebridgeError(Exception):
    """The base of all errors that carry a message for the user."""

    exit_code = 1


class InputError(SpdebridgeError):
    """The input is wrong, or the output is in the way. Nothing was changed."""

    exit_code = 2


class RunError(SpdebridgeError):
    """The run could not finish: a path blew up, a disk filled, a worker died."""
