"""Which faults pass by themselves, and so are worth another try."""

import errno
from concurrent.futures import CancelledError

from distributed import KilledWorker
from distributed.comm import CommClosedError

from dsde.errors import BusyError, DsdeError

DELAYS_SECONDS = [10.0, 60.0, 180.0]  # together longer than the lease of a dead writer

_PASSING = (ConnectionError, TimeoutError, CommClosedError, KilledWorker, CancelledError)
_PASSING_CODES = {
    *(errno.EAGAIN, errno.EBUSY, errno.EIO, errno.EHOSTDOWN, errno.EHOSTUNREACH),
    *(errno.ENETDOWN, errno.ENETUNREACH, errno.ESTALE),
}


def is_passing(error: BaseException) -> bool:
    if isinstance(error, DsdeError):
        return isinstance(error, BusyError | ConnectionError)
    return isinstance(error, _PASSING) or (isinstance(error, OSError) and error.errno in _PASSING_CODES)
