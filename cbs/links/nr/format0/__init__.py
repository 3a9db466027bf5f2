"""PUCCH format 0: one or two symbols, whose cyclic shift is the message."""
