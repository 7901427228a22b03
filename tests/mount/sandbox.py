"""Runs scripts that install things, in a mount namespace whose system folders are overlays.

The machine stays as it is, and every process and mount ends with the script.
"""

from support import run

SET_UP = """
    # Copies of the mounts of other tests would keep their daemons from leaving.
    findmnt -rn -t fuse.adaptfs -o TARGET | while read -r point; do
        point=$(/usr/bin/printf %b "$point")
        case $PWD/ in "$point"/*) ;; *) umount -lc "$point" || true ;; esac
    done
    mkdir layers mnt; mount -t tmpfs layers layers
    layers=$PWD/layers
    overlay() {
        layer=$(mktemp -d "$layers/XXXXXX")
        mkdir "$layer/lower" "$layer/upper" "$layer/work"
        mount --bind "$1" "$layer/lower"
        mount -t overlay overlay "$1" \\
            -o "lowerdir=$layer/lower,upperdir=$layer/upper,workdir=$layer/work"
    }
    for folder in /usr /etc /var/lib/dpkg /var/cache /var/log; do overlay "$folder"; done
    mount -t tmpfs run /run
    # Without its flag file there, man-db does not index every page after a package is installed.
    test ! -d /var/lib/man-db || mount -t tmpfs man-db /var/lib/man-db
    export PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
"""


def in_sandbox(scratch, script, *arguments, timeout=100):
    """The output of a script that must succeed. It may call `overlay FOLDER` for more folders."""
    namespace = ("unshare", "-m", "--pid", "--kill-child", "--mount-proc")
    shell = ("sh", "-exc", SET_UP + script, "sh")
    return run(*namespace, *shell, *arguments, cwd=scratch, timeout=timeout).stdout
