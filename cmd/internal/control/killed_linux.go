package control

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"graft/cmd/internal/datadir"
	"graft/fusefs"
)

// PublishPID lets commands learn the daemon's pid even when the daemon cannot answer. It
// takes a POSIX lock on the lock file, in addition to the flock. The kernel reports
// the owner of a POSIX lock with the pid that it has in the asker's namespace, and
// releases the lock when the daemon's files are closed.
func PublishPID(lock *os.File) {
	_ = unix.FcntlFlock(lock.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}) // without it, graft-helper still aborts the mounts
}

// AbortMountsIfKilled aborts the FUSE connections of dir's daemon if that was killed
// and is stuck on one of its own mounts. The daemon's graft-helper process does the
// same, but it may have been killed too.
//
// The daemon itself must not call this function after PublishPID. The function opens
// and closes the lock file, and closing a file releases the process's POSIX locks on it.
func AbortMountsIfKilled(dir datadir.Dir) error {
	pid := lockOwnerPID(dir)
	if pid <= 0 {
		return nil
	}
	if err := fusefs.AbortIfKilled(fmt.Sprint("/proc/", pid)); err != nil {
		return fmt.Errorf("the daemon (pid %d) was killed but does not end, and %w: as root, run `umount -f` on its mounts", pid, err)
	}
	return nil
}

// lockOwnerPID returns the pid that PublishPID published, or 0.
func lockOwnerPID(dir datadir.Dir) int {
	f, err := os.OpenFile(dir.LockFile(), os.O_RDONLY|unix.O_NONBLOCK|unix.O_NOFOLLOW, 0)
	if err != nil {
		return 0
	}
	defer f.Close()
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	if unix.FcntlFlock(f.Fd(), unix.F_GETLK, &lock) != nil || lock.Type == unix.F_UNLCK {
		return 0
	}
	return int(lock.Pid)
}
