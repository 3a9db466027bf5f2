"""Files of IQ samples: a module for each container, and `recording`, which reads any of them.

The layouts of SDRangel, Universal Radio Hacker, gqrx, rtl_433 and the PortaPack were read from
those programs' sources, and the tests hold no file that they wrote. All containers but SigMF and
`.coco` can also be read from a pipe.
"""
