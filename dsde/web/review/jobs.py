"""Long work that a page starts and then follows, such as training."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from dsde.errors import BusyError, DsdeError
from dsde.store.lock import writing
from dsde.store.workspace import Workspace

_RETRY_SECONDS = 2.0
_starting = threading.Lock()


@dataclass
class Job:
    """A camera's latest job. It has one at a time."""

    running: bool = False
    step: str = ""
    share: float = 0.0
    result: Any = None
    error: str | None = None

    def start(self, work: Callable[[], Any], first: Callable[[], Any] = lambda: None) -> None:
        """Do `first` now, and then `work` in the background; neither, if a job is running."""
        with _starting:
            if self.running:
                raise BusyError(f"this camera is busy ({self.step.lower()}); try again when that is done")
            first()
            self.step, self.share, self.result, self.error, self.running = "Starting", 0.0, None, None, True
        threading.Thread(target=self._run, args=[work], daemon=True).start()

    def advance(self, step: str, share: float) -> None:
        self.step, self.share = step, share

    @contextmanager
    def writing(self, workspace: Workspace) -> Iterator[None]:
        """Hold the workspace's lock, having waited for whoever has it."""
        with ExitStack() as stack:
            while True:
                try:
                    stack.enter_context(writing(workspace))
                    break
                except BusyError:
                    self.advance("Waiting for a scan to finish", 0.0)
                    time.sleep(_RETRY_SECONDS)
            yield

    def _run(self, work: Callable[[], Any]) -> None:
        try:
            self.result = work()
        except (DsdeError, OSError) as error:
            self.error = str(error)
        except Exception as error:
            logging.getLogger("dsde").exception("%s failed: %r", self.step, error)
            self.error = f"{self.step} failed: {error!r}"
        finally:
            self.running = False
