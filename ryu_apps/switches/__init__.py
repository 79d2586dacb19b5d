"""Talking to switches, and making them match the desired state."""
