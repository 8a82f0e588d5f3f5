"""Guided transport."""
