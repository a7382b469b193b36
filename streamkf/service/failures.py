"""Tell the failures that may pass by themselves from those that a person must mend."""

import errno
import socket

from streamkf.errors import InputError

TRY_AGAIN = 75  # the exit status EX_TEMPFAIL

# An address that is taken or not up yet, or a resource that has run out.
_PASSING = {
    *(errno.EADDRINUSE, errno.EADDRNOTAVAIL, errno.ENODEV, errno.ENETDOWN, socket.EAI_AGAIN),
    *(errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM, errno.ENOSPC, errno.EDQUOT),
}


class PassingError(InputError):
    """The same start may well succeed a little later."""


def failure(code: int | None, message: str) -> InputError:
    """Return the kind of error that the system's error number calls for."""
    return PassingError(message) if code in _PASSING else InputError(message)
