"""Trigger formats, behind one base class."""
