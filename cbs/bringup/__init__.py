"""Getting real radios ready: the work behind `cbs doctor` and `cbs calibrate`."""
