"""The earlier import paths of the modules that hold public names."""

import sys

from lightning_bilevel.evaluation import certificate, comparison, refitting

for _module in (certificate, comparison, refitting):
    _name = _module.__name__.rpartition(".")[2]
    sys.modules[f"lightning_bilevel.{_name}"] = _module
    setattr(sys.modules["lightning_bilevel"], _name, _module)
