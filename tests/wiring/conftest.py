from tests.wired import wired

__all__ = ["wired"]
