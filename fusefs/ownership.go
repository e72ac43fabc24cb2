//go:build linux

package fusefs

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"graft"
	"graft/fusefs/internal/tracker"
)

var ownUID, ownGID = os.Geteuid(), os.Getegid()

// check refuses what would lock a daemon that is not root out of its own files.
func (o Ownership) check() error {
	groups, _ := os.Getgroups() // without them, only its first group is allowed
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

// admitsOthers reports whether the file is meant for more than the daemon's user.
func (o Ownership) admitsOthers() bool {
	return o.UID != nil && int(*o.UID) != ownUID || o.GID != nil && int(*o.GID) != ownGID || o.Mode != nil && *o.Mode&0o066 != 0
}

func (o Ownership) ofFile(p permissions) permissions {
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

// ofFolder lets those enter who may read the file, and those make journals who may write it.
func (o Ownership) ofFolder(p permissions) permissions {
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

// companionSuffixes name the files that all who use a database must share:
// SQLite's, DuckDB's WAL and LMDB's lock.
var companionSuffixes = []string{tracker.Journal.Suffix(), tracker.WAL.Suffix(), tracker.Index.Suffix(), duckSuffix, "-lock"}

// shareLocked makes a companion of the volume's file look like that file, whoever
// made it and under whatever umask. That holds only while an Ownership is given.
func (m *Mount) shareLocked(n *node, out *fuse.Attr) {
	o := m.opts.Ownership
	if o == (Ownership{}) {
		return
	}
	suffix, named := strings.CutPrefix(n.name, m.opts.Name)
	if named && n.parent == m.tree.root && out.IsRegular() && slices.Contains(companionSuffixes, suffix) {
		m.memo.File.fill(out, syscall.S_IFREG)
		out.Mode |= 0o600
	} else if n != m.tree.root {
		return
	}
	// Even a reader of a WAL database makes and writes its companions.
	if m.opts.ReadOnly && o.GID != nil && m.memo.File.Mode&0o040 != 0 {
		out.Mode |= 0o020
	}
}

// permissionsForLocked returns those of what the caller makes in the directory
// that it asks. The type is in mode.
func (m *Mount) permissionsForLocked(caller *fuse.InHeader, mode uint32) (permissions, error) {
	p := permissions{mode & 0o7777, caller.Uid, caller.Gid}
	if ownUID != 0 {
		p.UID, p.GID = uint32(ownUID), uint32(ownGID)
	}
	dir, err := m.nodeLocked(caller.NodeId)
	if err != nil {
		return p, err
	}
	parent := m.memo.Dir
	if dir != m.tree.root {
		var attr fuse.Attr
		err = m.sideAttrLocked(dir, &attr)
		parent = permissions{attr.Mode, attr.Uid, attr.Gid}
	}
	if parent.Mode&syscall.S_ISGID != 0 {
		p.GID = parent.GID
		if mode&syscall.S_IFMT == syscall.S_IFDIR {
			p.Mode |= syscall.S_ISGID
		}
	}
	return p, err
}

// chown gives a new entry its owner and group, as far as the daemon may.
func (p permissions) chown(call func(uid, gid int) error) error {
	if int(p.UID) == ownUID && int(p.GID) == ownGID {
		return nil
	}
	if err := call(int(p.UID), int(p.GID)); ownUID == 0 || !errors.Is(err, syscall.EPERM) {
		return err
	}
	return nil
}

// ownByFD gives a new file its permissions, whatever the daemon's umask.
func ownByFD(f *os.File, p permissions) error {
	if err := p.chown(f.Chown); err != nil {
		return err
	}
	return syscall.Fchmod(int(f.Fd()), p.Mode)
}

// ownByPath is ownByFD for an entry that is not open.
func (m *Mount) ownByPath(path string, p permissions, isLink bool) error {
	err := p.chown(func(uid, gid int) error {
		return m.side.at(path, func(dir int, name string) error { return unix.Fchownat(dir, name, uid, gid, unix.AT_SYMLINK_NOFOLLOW) })
	})
	if err != nil || isLink {
		return err
	}
	return m.side.chmod(path, p.Mode)
}
