"""Injections: signals, noise, and the trigger that a search would report."""
