"""Six systems. Each file uses only public names, so copy the nearest one to begin a system of your own."""

from .cell_free import CellFree
from .classifier import Classifier
from .matrix_fit import MatrixFit
from .mid_link import MidLink
from .multiport import Multiport
from .rate_splitting import RateSplitting

__all__ = ["CellFree", "Classifier", "MatrixFit", "MidLink", "Multiport", "RateSplitting"]
