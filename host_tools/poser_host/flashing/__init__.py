"""Building a node's image, writing it to a board, and talking to boards over serial."""
