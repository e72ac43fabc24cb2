#!/bin/sh
# Usage: machine.sh SCRATCH SCRIPT
# Runs a script on what it may treat as a machine of its own. Start this in new
# mount and PID namespaces: all that it installs, mounts or starts ends with them.
set -eu
scratch=$1

mount -t tmpfs none "$scratch"
for dir in etc usr var; do
	mkdir "$scratch/$dir" "$scratch/$dir.work"
	mount -t overlay none -o "lowerdir=/$dir,upperdir=$scratch/$dir,workdir=$scratch/$dir.work" "/$dir"
done
rm -rf /var/lib/graft
mount -t tmpfs none /home
mount -t tmpfs none /mnt

# Containers lack udev, which gives the device this mode.
mknod -m 666 "$scratch/fuse" c 10 229
mount --bind "$scratch/fuse" /dev/fuse

echo 'you:x:54321:54321::/home/you:/bin/sh' >>/etc/passwd
as_user() { setpriv --reuid 54321 --regid 54321 --clear-groups "$@"; }

# example runs $EXAMPLE in a new home, and then starts a new part of the output.
example() {
	rm -rf /home/you
	install -d -o 54321 /home/you
	(cd /home/you && "$@" env -i HOME=/home/you PATH="$PATH" sh -ec "$EXAMPLE" 2>&1)
	echo ---
}

cd /
eval "$2"
