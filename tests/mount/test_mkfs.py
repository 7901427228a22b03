"""What mkfs.adaptfs says, and what it leaves in the pool."""

from dump_support import exact, view
from support import MIB, program, run


def test_it_names_the_medium_and_warns_of_ram(shm, scratch):
    in_ram = run(program("mkfs.adaptfs"), "--size", "32M", shm / "pool").stdout
    on_disk = run(program("mkfs.adaptfs"), "--size", "32M", scratch / "pool").stdout
    assert "medium memory" in in_ram and "gone after a reboot" in in_ram
    assert "medium file" in on_disk and "gone" not in on_disk


def test_force_keeps_the_size_and_a_label_stays_text(shm):
    pool, label = shm / "a pool,\n", b"\x1b[2J\xff"
    assert run(program("mkfs.adaptfs"), "-q", "--size=34M", pool).stdout == ""
    first = view(pool)["pool"]
    assert "\x1b" not in run(program("mkfs.adaptfs"), pool, "--force", "--label", label).stdout
    second = view(pool)["pool"]
    assert (second["size"], exact(second, "label")) == (34 * MIB, label)
    assert second["uuid"] != first["uuid"]
    run(program("fsck.adaptfs"), "-n", pool)
