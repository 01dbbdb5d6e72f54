"""A checkpoint of the command line names its classes by their paths. These are the paths of formats 1 and 2."""

import sys

from lightning_bilevel.labels import folders, noisy
from lightning_bilevel.labels.reweighting import module

sys.modules["lightning_bilevel.data.folders"] = folders
sys.modules["lightning_bilevel.data.noisy"] = noisy
sys.modules["lightning_bilevel.problems.reweighting.module"] = module
