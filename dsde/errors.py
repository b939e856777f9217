"""The errors that users meet. Each message is one line that names the file and the cause."""


class DsdeError(Exception):
    """A failure that needs no traceback, such as a full disk. The CLI exits 1."""


class InputError(DsdeError):
    """Bad input or usage; trying again will not help. The CLI exits 2."""


class DamagedStoreError(DsdeError):
    """A stored chunk or record is missing or corrupt. The CLI exits 1."""


class BusyError(InputError):
    """Another process is writing to the workspace; unlike other input errors, this one passes."""
