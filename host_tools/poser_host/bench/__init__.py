"""The benchmarks behind `poser bench`: a node, the tracker and the field simulator."""
