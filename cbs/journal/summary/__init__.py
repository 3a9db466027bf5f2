"""Summaries of records. Every figure of a report comes from these, whatever its age."""
