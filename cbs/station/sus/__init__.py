"""The SUs' agents: their sessions and leases, and what was on the air."""
