"""What makes the core a node: start-up, step timing, sleep, storage and recovery."""
