//go:build linux

package fusefs

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"graft"
	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/sidedir"
)

// The daemon's own user and group.
var (
	ownUID = os.Geteuid()
	ownGID = os.Getegid()
)

// check refuses an ownership that would lock the daemon out of its own files.
// Root can never be locked out.
func (o Ownership) check() error {
	groups, _ := os.Getgroups() // if this fails, only the daemon's primary group is allowed
	switch {
	case ownUID == 0:
	case o.UID != nil && int(*o.UID) != ownUID:
		return fmt.Errorf("%w: only root can mount with another user's --uid; share the file with --gid and --mode 660", graft.ErrInvalid)
	case o.GID != nil && !slices.Contains(append(groups, ownGID), int(*o.GID)):
		return fmt.Errorf("%w: --gid takes one of the daemon's own groups, unless it is root", graft.ErrInvalid)
	case o.Mode != nil && *o.Mode&0o600 != 0o600:
		return fmt.Errorf("%w: --mode must let the owner read and write, unless the daemon is root", graft.ErrInvalid)
	}
	return nil
}

// admitsOthers reports whether the file is meant for users other than the daemon's.
func (o Ownership) admitsOthers() bool {
	return o.UID != nil && int(*o.UID) != ownUID || o.GID != nil && int(*o.GID) != ownGID || o.Mode != nil && *o.Mode&0o066 != 0
}

// ofFile returns the permissions of the volume's file, given those that it had.
func (o Ownership) ofFile(p mountstate.Permissions) mountstate.Permissions {
	if o.UID != nil {
		p.UID = *o.UID
	}
	if o.GID != nil {
		p.GID = *o.GID
	}
	if o.Mode != nil {
		p.Mode = *o.Mode
	}
	return p
}

// ofDir returns the permissions of the root directory, given those that it had.
// Users who may read the file may enter the directory, and users who may write the
// file may create journals in it.
func (o Ownership) ofDir(p mountstate.Permissions) mountstate.Permissions {
	special := p.Mode &^ 0o777
	p = o.ofFile(p)
	if o.Mode != nil {
		p.Mode |= special | 0o700 | p.Mode&0o044>>2
	}
	if o.GID != nil {
		p.Mode |= syscall.S_ISGID
	}
	return p
}

// chownNew calls chown to give a new side file its owner and group. A daemon that
// is not root may be refused, which is no error.
func chownNew(p mountstate.Permissions, chown func(uid, gid int) error) error {
	if int(p.UID) == ownUID && int(p.GID) == ownGID {
		return nil
	}
	if err := chown(int(p.UID), int(p.GID)); ownUID == 0 || !errors.Is(err, syscall.EPERM) {
		return err
	}
	return nil
}

// initOpenFile gives a new side file its permissions, whatever the daemon's umask is.
func initOpenFile(f *os.File, p mountstate.Permissions) error {
	if err := chownNew(p, f.Chown); err != nil {
		return err
	}
	return syscall.Fchmod(int(f.Fd()), p.Mode)
}

// initEntry is initOpenFile for a new entry that is not open.
func initEntry(side *sidedir.Dir, path string, p mountstate.Permissions, isSymlink bool) error {
	err := chownNew(p, func(uid, gid int) error {
		return side.At(path, func(dir int, name string) error { return unix.Fchownat(dir, name, uid, gid, unix.AT_SYMLINK_NOFOLLOW) })
	})
	if err != nil || isSymlink {
		return err
	}
	return side.Chmod(path, p.Mode)
}
