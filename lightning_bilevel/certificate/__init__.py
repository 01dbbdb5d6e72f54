"""Whether a point solves its bilevel problem, measured without forming a matrix."""

from lightning_bilevel.certificate.dissolving import Dissolved, dissolve
from lightning_bilevel.certificate.examination import certify
from lightning_bilevel.certificate.verdict import Certificate

__all__ = ["Certificate", "Dissolved", "certify", "dissolve"]
