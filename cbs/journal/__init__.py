"""The journal: one SQLite file with every command, confirmation, event and operator action."""
