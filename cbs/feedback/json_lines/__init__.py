"""Feedback from another program, as JSON lines. docs/links.md has the format."""
