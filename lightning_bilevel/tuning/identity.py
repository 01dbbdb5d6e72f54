"""What makes two calls of `tune` the same job, so that the second may continue the first."""

import json
import math

from lightning_bilevel.errors import listing
from lightning_bilevel.training.fingerprint import Fingerprint
from lightning_bilevel.tuning.folder import Folder
from lightning_bilevel.tuning.rehearsal import Facts
from lightning_bilevel.tuning.trainings import Trainings

_FILE = "job.json"
_SAME = 1e-4
"""The relative difference that a device's order of summing may cause."""


class Identity:
    """A digest of each part of the call, and of each variable that its code names.

    A variable that the trainings themselves change, such as a list that a callback appends to, is no part of the job.
    """

    def __init__(self, fits: Trainings, sampler: object) -> None:
        subject, self._fingerprint = fits.subject, Fingerprint()
        parts = {
            "the module's code": (type(subject.start), subject.given_function),
            "the module's settings or starting weights": subject.untrained(),
            "the data's code": (type(subject.data), subject.data_function),
            "`learn`, `search` or `monitor`": (subject.learned, subject.space, subject.objective, type(sampler)),
            "the callbacks": fits.callbacks,
            "the Trainer's options": sorted((name, item) for name, item in fits.options.items() if name != "profiler"),
        }
        self._parts = {name: self._fingerprint.of(part) for name, part in parts.items()}
        self._variables = self._fingerprint.of_variables()
        self._figures: list[float] = []

    def complete(self, facts: Facts) -> None:
        self._parts["the data"] = facts.data
        self._figures = list(facts.beginning or ())

    def save(self, folder: Folder) -> None:
        now = self._fingerprint.of_variables()
        self._variables = {name: digest for name, digest in self._variables.items() if now[name] == digest}
        saved = {"parts": self._parts, "variables": self._variables, "figures": self._figures}
        folder.write(_FILE, json.dumps(saved, indent=1).encode())

    def difference(self, folder: Folder) -> str | None:
        """Why the tuning in a folder is not known to be this one, or None if it is."""
        try:
            saved = json.loads(folder.read(_FILE) or b"")
            parts, variables, figures = saved["parts"], saved["variables"], saved["figures"]
        except (ValueError, KeyError, TypeError):
            return "it has no record of its job"
        if changed := [name for name, digest in self._parts.items() if not digest or parts.get(name) != digest]:
            return f"it differs in {changed[0]}"
        if changed := [name for name, digest in variables.items() if self._variables.get(name) != digest]:
            return f"it differs in {listing(changed, 3)}"
        if not all(math.isclose(a, b, rel_tol=_SAME) for a, b in zip(figures, self._figures, strict=True)):
            return "it differs in the losses at the start"
        self._variables = variables
        return None
