"""Deciding which flows are promised what, and remembering it."""
