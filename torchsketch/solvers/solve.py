"""Pickles name the result classes by this module."""

from ..fit.result import LstsqReport, LstsqResult

__all__ = ["LstsqReport", "LstsqResult"]
