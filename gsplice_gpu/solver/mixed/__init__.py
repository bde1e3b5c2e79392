"""Related samples: selection under a mixed model, with a polygenic background."""

from .model import MixedModel

__all__ = ["MixedModel"]
