"""The sensors: the PIR, and the range-finding heads behind one interface, `head.Head`."""
