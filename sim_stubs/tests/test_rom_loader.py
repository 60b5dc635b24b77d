"""The virtual ROM and flash, driven by esptool itself."""

import random
import struct
import subprocess
import sys
from unittest.mock import Mock

import pytest
from esptool import cmds
from littlefs import LittleFS

from poser_sim.boards import Board, Pacer, Scheduler
from poser_sim.rom.chip import NorFlash, Registers
from poser_sim.rom.device import Device
from poser_sim.rom.loader import Loader
from poser_sim.rom.synthetic import synthetic_runtime

MB = 1 << 20


def filesystem(blocks, files):
    built = LittleFS(block_size=4096, block_count=blocks, read_size=32, prog_size=32)
    for name, data in files.items():
        with built.open(name, "wb") as file:
            file.write(data)
    return bytes(built.context.buffer)


def booted(chip, flash_bytes, regions):
    """Without a pacer's thread, virtual time is the test's own."""
    board = Board(Scheduler(), chip, files={})
    device = Device(Mock(call=lambda function: function()), board, flash_bytes)
    for address, data in regions:
        device.flash.program(address, data)
    device.reset()
    board.scheduler.run_for(2)
    return device


def test_the_esptool_command_flashes_a_board_that_then_runs_what_was_written(tmp_path):
    (tmp_path / "runtime.bin").write_bytes(synthetic_runtime("esp32s3", "1.26.0"))
    (tmp_path / "files.bin").write_bytes(filesystem(512, {"main.py": b"print(6 * 7)"}))
    (tmp_path / "esptool.cfg").write_text("[esptool]\ntimeout = 30\nmem_end_rom_timeout = 30\n")
    board = Board(Scheduler(), "esp32s3", mac=bytes.fromhex("0102c0db0506"), files={})
    with Pacer(board.scheduler) as pacer:
        device = Device(pacer, board, 4 * MB)
        words = [
            "--port",
            device.port.path,
            "write-flash",
            "0",
            "runtime.bin",
            "0x200000",
            "files.bin",
        ]
        done = subprocess.run(
            [sys.executable, "-m", "esptool", *words], cwd=tmp_path, capture_output=True, text=True
        )
        pacer.call(lambda: None)
        pacer.call(lambda: board.scheduler.run_for(2))
        pacer.call(board.power_off)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "ESP32-S3" in done.stdout and "01:02:c0:db:05:06" in done.stdout
    assert "\n42\n" in board.usb.text


@pytest.mark.parametrize("chip", ["esp32", "esp32s3"])
@pytest.mark.parametrize("stub", [False, True])
def test_a_write_erases_whole_sectors_and_nothing_else(chip, stub, monkeypatch):
    monkeypatch.setattr("esptool.loader.MEM_END_ROM_TIMEOUT", 30)
    data = b"\xc0\xdb\xdc\xdd" * 500 + random.Random(1).randbytes(4000)
    board = Board(Scheduler(), chip, files={})
    with Pacer(board.scheduler) as pacer:
        device = Device(pacer, board, 16 * MB)
        device.flash.program(0x20000, bytes(0x4000))
        with cmds.detect_chip(device.port.path, connect_mode="no-reset") as esp:
            esp = cmds.run_stub(esp) if stub else esp
            cmds.attach_flash(esp)
            assert cmds.detect_flash_size(esp) == "16MB" and bytes(esp.read_mac()) == board.mac
            cmds.write_flash(esp, [(0x21000, data)], no_compress=chip == "esp32")
            expected = bytes(0x1000) + data.ljust(0x2000, b"\xff") + bytes(0x1000)
            assert device.flash.read(0x20000, 0x4000) == expected
            if stub:
                assert cmds.read_flash(esp, 0x20000, 0x6000)[:0x4000] == expected


def test_the_loader_refuses_a_bad_checksum_a_lost_block_and_a_write_past_the_end():
    flash, replies = NorFlash(MB), []
    loader = Loader(Registers("esp32", bytes(6), MB), flash, replies.append)

    def failed(op, body, checksum=0):
        loader.handle(struct.pack("<BBHI", 0, op, len(body), checksum) + body)
        return replies[-1][9] == 1

    assert failed(2, struct.pack("<4I", 8192, 8, 1024, MB - 4096))
    assert not failed(2, struct.pack("<4I", 4, 1, 1024, 0))
    assert failed(3, struct.pack("<4I", 4, 0, 0, 0) + bytes(4), 0xEE)
    assert failed(3, struct.pack("<4I", 4, 1, 0, 0) + bytes(4), 0xEF)
    assert flash.read(0, 4) == b"\xff" * 4
    assert not failed(3, struct.pack("<4I", 4, 0, 0, 0) + bytes(4), 0xEF)
    assert flash.read(0, 5) == bytes(4) + b"\xff"


@pytest.mark.parametrize(
    ("chip", "size", "runtime", "files", "trouble"),
    [
        ("esp32", 4, b"", b"", "invalid header"),
        ("esp32", 4, synthetic_runtime()[:-999], b"", "damaged"),
        ("esp32", 4, synthetic_runtime("esp32s3")[0x1000:], b"", "bootloader is missing"),
        ("esp32s3", 4, synthetic_runtime("esp32s3"), b"", "smaller"),
        ("esp32", 8, synthetic_runtime(version="1.26.0"), filesystem(512, {}), "corrupted"),
        ("esp32", 8, synthetic_runtime(), filesystem(512, {}), ""),
        ("esp32", 4, synthetic_runtime(), b"", ""),
    ],
    ids=["blank", "cut", "other chip", "small", "block count", "fixed size", "formats itself"],
)
def test_a_board_starts_only_what_a_real_one_would(chip, size, runtime, files, trouble):
    device = booted(chip, size * MB, [(0x1000 * (chip == "esp32"), runtime), (2 * MB, files)])
    assert trouble in device.trouble
    assert (">>> " in device.board.usb.text) == (not trouble)


def test_files_outlive_a_reset_and_nvs_is_lost_with_its_sectors():
    device = booted("esp32", 4 * MB, [(0x1000, synthetic_runtime())])
    flash = device.board.flash
    flash.files["notes"], flash.nvs["poser", "counter"] = b"kept", b"7"
    device.reset()
    assert flash.files["notes"] == b"kept" and b"kept" in device.flash.data and flash.nvs
    device.flash.erase(0xA000, 1)
    device.reset()
    assert not flash.nvs
