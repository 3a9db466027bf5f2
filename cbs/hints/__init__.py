"""Why samples gave few frames or none, and whether their NACKs can be believed."""
