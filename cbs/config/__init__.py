"""Configuration: the schemas of the station's and the agents' files, and loading them."""
