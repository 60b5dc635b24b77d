"""What a board keeps without power: its files and its NVS."""

from collections import Counter
from collections.abc import Callable, Mapping


class Flash:
    """As in littlefs and NVS, a write that power interrupts lands whole or not at all."""

    def __init__(self, files: Mapping[str, bytes], cut_power: Callable[[], None]) -> None:
        self.files: dict[str, bytes] = {}  # By path, without the leading slash.
        self.folders: set[str] = set()
        self.nvs: dict[tuple[str, str], int | bytes] = {}  # By namespace and key.
        self.size_bytes = 2 * 1024 * 1024
        self.wear: Counter[str] = Counter()  # Writes, by file or NVS key.
        self.failing = False  # A fault: every write is refused.
        self._cut_power = cut_power
        self._cut_at = 0
        self._cut_lands = False
        self.replace_files(files)

    @property
    def writes(self) -> int:
        return self.wear.total()

    def replace_files(self, files: Mapping[str, bytes]) -> None:
        self.files = {path.lstrip("/"): data for path, data in files.items()}
        self.folders = {
            path[:end] for path in self.files for end in range(len(path)) if path[end] == "/"
        }

    def cut_power_at(self, nth_write: int, lands: bool = False) -> None:
        """Lose power in the nth write from now (1 is the next), which `lands` or is lost."""
        self._cut_at = self.writes + nth_write
        self._cut_lands = lands

    def write(self, name: str, change: Callable[[], object]) -> None:
        self.wear[name] += 1
        interrupted = self.writes == self._cut_at
        if self._cut_lands or not interrupted:
            change()
        if interrupted:
            self._cut_power()
