"""A fingerprint changes with whatever a job's code reads, and with nothing else."""

import pytest

from lightning_bilevel.training.fingerprint import fingerprint

JOB = """
import torch

SCALE = 1
UNUSED = 1

def around(shift):
    class Job:
        limit = 1
        table = torch.tensor([1.0])

        def loss(self, value, power=1):
            return min(SCALE * value**power + shift, self.limit)
    return Job()

job = around(1)
"""


def of(code):
    exec(code, scope := {"__name__": "users_script"})
    return fingerprint(scope["job"])


@pytest.mark.parametrize("old", ["SCALE = 1", "limit = 1", "[1.0]", "power=1", "around(1)"])
def test_a_global_an_attribute_a_tensor_a_default_and_a_closure_count(old):
    assert of(JOB.replace(old, old.replace("1", "2"))) != of(JOB)


def test_a_variable_that_the_code_does_not_name_does_not():
    assert of(JOB.replace("UNUSED = 1", "UNUSED = 2")) == of(JOB)
