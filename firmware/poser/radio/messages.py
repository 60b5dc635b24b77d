"""The layout of what travels to and from the gateway. Constants alone: a board loads none."""

# A payload's first byte, as in poser.frames; the sender follows.
BATCH = 0x18  # To (u16), the sender's rank, a token, and records. With no records, it is a call.
ACK = 0x19  # To (u16), the sender's rank, and the batch's token.
ORDER = 0x1A  # An id (u32), and how much longer to calibrate in ms (u32).
HEADER = "<BHHBB"  # Of BATCH and ACK.
ANYONE = 0xFFFF
MAX_HOPS = 12  # A record's count has four bits, which leaves three for detours.
UPLINK_BYTES = 64  # The longest batch where LoRa is the only radio.
LONGEST_ORDER_S = 3600

# A record: age in ms (u16), size of the body, kind << 4 | hops, origin (u16), serial, body.
TRACK, STATE, SIGHTINGS, HEALTH = 1, 2, 3, 4
TRACK_BODY = "<Iii4e"  # Id, x and y in mm, vx, vy, sx, sy.
SIGHTING = "<HHh"  # Range in cm, bearing in 1/65536 turn, and ms before the record's time.
# State << 4 | level, mV, remaining/65535, faults, uptime in s, RSSI, delivery/255, sent, received,
# forged, replayed, restarts, dropped, and seconds to the next report.
HEALTH_BODY = "<BHHBIbB7H"
