"""The dashboard, metrics and reports."""
