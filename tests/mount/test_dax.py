"""Real DAX, and the oldest supported kernel: Debian's, in QEMU, with RAM set aside as pmem."""

import json

import pytest

from guest import Guest
from support import need, program

pytestmark = [pytest.mark.ci, pytest.mark.xdist_group("guest"), pytest.mark.timeout(600)]

PROGRAMS = ["adaptfs", "mkfs.adaptfs", "fsck.adaptfs", "adapt-dump", "adapt-ctl"]
MODULES = [
    "nd_e820",
    "nd_pmem",
    "dax_pmem",
    "device_dax",
    "crc32c_generic",
    "ext4",
    "fuse",
    "nfsd",
    "nfsv4",
]
# Three regions, with gaps that keep the kernel from joining them.
PMEM = "nokaslr memmap=128M!1024M memmap=128M!1280M memmap=128M!1536M"

SET_UP = """
    /usr/local/bin/mke2fs -q -t ext4 -b 4096 /dev/pmem0
    mkdir /pmem
    mount -t ext4 -o dax /dev/pmem0 /pmem

    make_device_dax() {
        cd /sys/bus/nd
        echo namespace$1.0 > drivers/nd_pmem/unbind
        cat /proc/sys/kernel/random/uuid > devices/dax$1.0/uuid
        echo ram > devices/dax$1.0/mode
        echo $2 > devices/dax$1.0/align
        echo namespace$1.0 > devices/dax$1.0/namespace
        echo dax$1.0 > drivers/dax_pmem/bind
        test $(cat /sys/bus/dax/devices/dax$1.0/align) = $2
    }
    make_device_dax 1 4096
    make_device_dax 2 2097152

    # The same work is done in a folder of the kernel's own, for comparison.
    cat > /tmp/work <<'END'
        cd $1
        mkdir -p deep/er/still many
        for n in $(seq 200); do echo $n > many/$n; done
        cp /bin/busybox deep/er/busybox
        cat /bin/busybox /bin/busybox /bin/busybox > large
        dd if=/bin/busybox of=large bs=1M seek=1 skip=1 count=1 conv=notrunc
        dd if=/bin/busybox of=large bs=100 seek=3 skip=9 count=20 conv=notrunc
        for n in $(seq 10); do
            dd if=/bin/busybox of=pieces bs=40k seek=$((n * 3)) skip=$n count=2 conv=notrunc
        done
        truncate -s 5000001 large
        ln large linked
        ln -s deep/er/busybox echo
        mv deep/er/still many/moved
        rm many/1*
END
    mkdir /tmp/expected
    sh -e /tmp/work /tmp/expected
"""

MOUNT = """
    adaptfs {pool} /mnt -f -o allow_other >/tmp/log 2>&1 &
    echo $! > /tmp/pid
    until grep -q ' /mnt ' /proc/mounts; do kill -0 $!; sleep 0.1; done
"""

KILL_UNDER_LOAD = """
    mkdir /mnt/load
    : > /tmp/acknowledged
    (n=0; while echo $n > /mnt/load/$n; do echo $n >> /tmp/acknowledged; n=$((n + 1)); done) &
    until [ $(wc -l < /tmp/acknowledged) -ge 50 ]; do kill -0 $!; sleep 0.1; done
    kill -9 $(cat /tmp/pid)
    wait
    umount /mnt
"""

COMPARE = """
    diff -r /tmp/expected /mnt/work
    test "$(/mnt/work/echo runs)" = runs
    (cd /mnt/load; cat $(cat /tmp/acknowledged)) | cmp - /tmp/acknowledged
"""

# Fills the server's caches as exportfs and mountd would. The flags are insecure, no_subtree_check
# and fsid.
EXPORT = r"""
    ip link set lo up
    mkdir -p /var/lib/nfs/v4recovery /nfs
    mount -t nfsd nfsd /proc/fs/nfsd
    echo '-3 +4' > /proc/fs/nfsd/versions
    echo 'tcp 2049' > /proc/fs/nfsd/portlist
    echo 2 > /proc/fs/nfsd/threads
    echo Y > /proc/fs/nfsd/v4_end_grace
    cd /proc/net/rpc
    echo 'nfsd 127.0.0.1 2147483647 self' > auth.unix.ip/channel
    echo 'self /mnt 2147483647 9218 65534 65534 0' > nfsd.export/channel
    echo 'self 1 \x00000000 2147483647 /mnt' > nfsd.fh/channel
    mount -t nfs4 -o vers=4.2,addr=127.0.0.1,clientaddr=127.0.0.1 127.0.0.1:/ /nfs
"""


@pytest.fixture(scope="module")
def booted(tmp_path_factory):
    guest = Guest(
        tmp_path_factory.mktemp("guest"), [*map(program, PROGRAMS), need("mke2fs")], MODULES, PMEM
    )
    try:
        guest.answer("booting")
        guest.sh(SET_UP)
        yield guest
    finally:
        guest.close()


@pytest.fixture
def guest(booted):
    yield booted
    print(booted.sh("umount -lf /mnt 2>/dev/null || true; cat /tmp/log || true"))


def medium_of(guest, target):
    return json.loads(guest.sh(f"adapt-dump --json {target} summary"))["pool"]["medium"]


@pytest.mark.parametrize(
    "pool, size",
    [
        pytest.param("/pmem/pool", "--size 96M", id="fsdax"),
        pytest.param("/dev/dax1.0", "", id="device-dax-4KiB"),
        pytest.param("/dev/dax2.0", "", id="device-dax-2MiB"),
    ],
)
def test_work_on_dax_survives_a_killed_daemon(guest, pool, size):
    guest.sh(f"mkfs.adaptfs {size} {pool}")
    assert medium_of(guest, pool) == "dax"
    guest.sh(MOUNT.format(pool=pool))
    guest.sh("mkdir /mnt/work; sh -e /tmp/work /mnt/work")
    assert medium_of(guest, "/mnt") == "dax"
    guest.sh(KILL_UNDER_LOAD)
    guest.sh(f"fsck.adaptfs -n {pool}")
    guest.sh(MOUNT.format(pool=pool))
    guest.sh(COMPARE)
    guest.sh(f"rm -r /mnt/work /mnt/load; umount /mnt; fsck.adaptfs -n {pool}")


def test_a_file_on_pmem_without_dax_is_not_taken_for_dax(guest):
    guest.sh("umount /pmem; mount -t ext4 -o dax=never /dev/pmem0 /pmem")
    try:
        guest.sh("rm -f /pmem/pool; mkfs.adaptfs --size 32M /pmem/plain")
        assert medium_of(guest, "/pmem/plain") == "file"
    finally:
        guest.sh("rm -f /pmem/plain; umount /pmem; mount -t ext4 -o dax /dev/pmem0 /pmem")


def test_the_kernels_nfs_server_exports_a_mount(guest):
    guest.sh("mkfs.adaptfs --size 64M /tmp/pool")
    guest.sh(MOUNT.format(pool="/tmp/pool"))
    guest.sh(EXPORT)
    guest.sh(
        """
        mkdir /nfs/work
        sh -e /tmp/work /nfs/work
        diff -r /tmp/expected /mnt/work

        # The server forgets its inodes, and has only the client's handles to go by.
        cd /nfs/work/deep/er
        sync
        echo 3 > /proc/sys/vm/drop_caches
        cmp busybox /bin/busybox
        diff -r /tmp/expected /nfs/work
        """
    )
    guest.sh(
        """
        umount /nfs
        echo 0 > /proc/fs/nfsd/threads
        until umount /mnt; do sleep 0.1; done
        fsck.adaptfs -n /tmp/pool
        """
    )
