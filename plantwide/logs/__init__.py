"""Logged plant data: one signal against time, from a historian's export."""

from plantwide.logs.reader import Log, read_contents, read_log

__all__ = ["Log", "read_contents", "read_log"]
