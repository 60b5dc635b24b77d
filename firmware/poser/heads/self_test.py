"""A head's self-test, apart so that it takes no heap until it is asked for."""

from time import sleep_ms, ticks_diff, ticks_ms  # type: ignore[attr-defined]

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .head import Head

_LONGEST_MS = 4000


def self_test(head: "Head") -> str:
    """Wait for one sound scan of the background."""
    if not head.busy:
        head.study()
    left, began_ms = head.busy, ticks_ms()
    while head.is_on and head.busy >= left and ticks_diff(ticks_ms(), began_ms) < _LONGEST_MS:
        wait_ms = head.poll()
        if head.busy >= left:
            sleep_ms(min(wait_ms, 50))
    answered = not head.failed and head.busy < left
    if head.learnt and head.busy and answered:
        head.busy = 0
        head.rest(head.options.refresh_s)
    return "" if answered else "no valid data from the " + head.options.kind
