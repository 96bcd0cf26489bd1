"""Measures of a volume's quality: the error against a phantom, noise, and resolution."""

from volrecon._api.quality import compare, noise, resolution

__all__ = ["compare", "noise", "resolution"]
