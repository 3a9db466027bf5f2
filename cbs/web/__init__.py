"""The dashboard and metrics."""
