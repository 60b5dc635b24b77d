"""LoRa's time on air, and what each region allows. The host tools use these too."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .options import RadioOptions

PREAMBLE_SYMBOLS = 8

# Lowest and highest kHz, duty in percent, power in dBm, and narrowest bandwidth in kHz.
BANDS = {
    "EU868": (
        (863000, 865000, 0.1, 14, 0),
        (865000, 868000, 1.0, 14, 0),
        (868000, 868600, 1.0, 14, 0),
        (868700, 869200, 0.1, 14, 0),
        (869400, 869650, 10.0, 27, 0),
        (869700, 870000, 1.0, 14, 0),
    ),
    "US915": ((902000, 928000, 100.0, 30, 500),),  # Narrower channels would have to hop.
}


def airtime_us(frame_size: int, sf: int, bandwidth_khz: int) -> int:
    """Semtech's formula for SF7 to SF12, with coding rate 4/5, an explicit header and a CRC."""
    symbol_us = (1000 << sf) // bandwidth_khz
    bits_per_block = 4 * (sf - 2 if symbol_us >= 16000 else sf)
    blocks = -(max(8 * frame_size + 44 - 4 * sf, 0) // -bits_per_block)
    return symbol_us * (4 * (PREAMBLE_SYMBOLS + 5 * blocks) + 49) // 4


def duty_percent(options: "RadioOptions") -> float:
    """Return the share of any hour that a node may send. Raises ValueError if it may not at all."""
    region, wanted = options.lora_region, options.lora_duty_percent
    if region not in BANDS:
        if not 0 < wanted <= 100:
            raise ValueError("outside EU868 and US915, set lora_duty_percent to the local limit")
        return wanted
    width, centre = options.lora_bandwidth_khz, options.lora_khz
    for low, high, duty, power, narrowest in BANDS[region]:
        if 2 * low <= 2 * centre - width and 2 * centre + width <= 2 * high:
            if width < narrowest:
                raise ValueError("%s needs lora_bandwidth_khz = %d" % (region, narrowest))
            if options.lora_power_dbm > power:
                raise ValueError("lower lora_power_dbm to this band's limit, %d" % power)
            if wanted > duty:
                raise ValueError("lower lora_duty_percent to this band's duty limit, %g" % duty)
            return wanted or duty
    bands = ", ".join(["%d-%d" % band[:2] for band in BANDS[region]])
    raise ValueError(
        "a %d kHz wide channel at %d kHz is not inside one %s band; set lora_khz and"
        " lora_bandwidth_khz to fit one of %s" % (width, centre, region, bands)
    )
