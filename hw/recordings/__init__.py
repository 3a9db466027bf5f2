"""Files of IQ samples: a module for each container, and `recording`, which reads any of them."""
