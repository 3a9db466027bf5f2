"""Beliefs about the gains: mathematics only."""
