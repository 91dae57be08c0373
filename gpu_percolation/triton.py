"""What the `model.py` of an exported Triton model imports. Its name and place never change."""

from ._triton.model import TritonPythonModel

__all__ = ["TritonPythonModel"]
