"""A sign of life from a step or an examination that takes long."""

import logging
from time import monotonic

log = logging.getLogger(__name__)

_SECONDS = 10.0


class Heartbeat:
    """Logs how many passes a `task` has made, every ten seconds."""

    def __init__(self, task: str) -> None:
        self.task, self.passes = task, 0
        self.began = self.last = monotonic()

    def beat(self) -> None:
        self.passes += 1
        if (now := monotonic()) - self.last >= _SECONDS:
            self.last = now
            log.info(
                "%s is still at work: pass %d over a batch, after %.0f s.", self.task, self.passes, now - self.began
            )
