package control

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"graft/cmd/internal/datadir"
	"graft/fusefs"
)

// SignLock lets commands find the daemon that has the lock, also when it cannot
// answer. It adds a POSIX lock, which tells its owner's pid in any namespace,
// and lasts exactly as long as the daemon has its files.
func SignLock(lock *os.File) {
	_ = unix.FcntlFlock(lock.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}) // the helper does not need it
}

// AbortMountsIfKilled lets a daemon of dir end that was killed and waits for its own
// mount. Its helper does that too, unless it was killed with it. The daemon
// itself must not call this once it has signed, as closing the file unsigns.
func AbortMountsIfKilled(dir datadir.Dir) error {
	pid := signer(dir)
	if pid <= 0 {
		return nil
	}
	if err := fusefs.AbortIfKilled(fmt.Sprint("/proc/", pid)); err != nil {
		return fmt.Errorf("the daemon (pid %d) was killed but does not end, and %w: as root, run `umount -f` on its mounts", pid, err)
	}
	return nil
}

func signer(dir datadir.Dir) int {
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
