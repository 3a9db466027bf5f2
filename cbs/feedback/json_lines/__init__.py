"""Feedback from another program, as JSON lines. docs/links/external.md has the format."""
