"""Augmented progressive hedging."""
