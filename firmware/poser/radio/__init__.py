"""The radios, the envelope around every frame, and the way to the gateway. See docs/radio.md."""
