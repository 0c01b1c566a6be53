"""Injections and P-P tests."""
