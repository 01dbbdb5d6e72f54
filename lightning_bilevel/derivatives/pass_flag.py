"""Tells a module which kind of pass its loss is in."""

from torch import nn


class PassFlag:
    """Call it for a context that sets the kind.

    Attributes:
        first: Whether this is the pass of a step that logs and updates buffers.
        rows: The size of that pass's batch.
    """

    def __init__(self) -> None:
        self.first = True
        self.rows: int | None = None
        self._outer: list[tuple[bool, int | None]] = []

    @staticmethod
    def of(module: nn.Module) -> "PassFlag":
        """The module's own, made at the first call."""
        if "_solver_pass" not in vars(module):
            vars(module)["_solver_pass"] = PassFlag()
        flag: PassFlag = vars(module)["_solver_pass"]
        return flag

    def __call__(self, first: bool, rows: int | None = None) -> "PassFlag":
        self._outer.append((self.first, self.rows))
        self.first, self.rows = first, rows
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self.first, self.rows = self._outer.pop()
