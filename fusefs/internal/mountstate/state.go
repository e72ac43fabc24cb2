//go:build linux

package fusefs

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft"
	"graft/replica"
)

const memoVersion = 1

// A memo is what one mount of a volume leaves for the next, as mount.json in
// the volume's directory. None of it is replicated.
type memo struct {
	Version int `json:"version"`
	// Name is that of the volume's file, after which its journals are named.
	Name string `json:"name"`
	// Beside is the path of a single-file mount, whose journals lie on the host.
	Beside string `json:"beside,omitempty"`
	// Boot tells whether the machine has restarted since.
	Boot string `json:"boot"`

	Dir      permissions `json:"dir"`
	File     permissions `json:"file"`
	Accessed time.Time   `json:"accessed"`
	Modified time.Time   `json:"modified"`
	Changed  time.Time   `json:"changed"`
	// Clean says that the mount ended in order, so that the times are true.
	Clean bool `json:"clean"`
	// Outlived says that programs may have files of an earlier mount open.
	Outlived bool `json:"outlived,omitempty"`
	// Journaled says that the file has had SQLite's journals, though not its header.
	Journaled bool `json:"journaled,omitempty"`
	// WithheldWrites says that the draft has writes that a program relies on.
	WithheldWrites bool `json:"withheld_writes,omitempty"`
	// Databases are the side files that are databases. It is nil unless the mount
	// ended in order.
	Databases *[]string `json:"databases,omitempty"`

	// found says that there was a mount before.
	found bool
}

type permissions struct {
	Mode uint32 `json:"mode"`
	UID  uint32 `json:"uid"`
	GID  uint32 `json:"gid"`
}

func (p permissions) fill(out *fuse.Attr, kind uint32) {
	out.Mode, out.Uid, out.Gid = kind|p.Mode, p.UID, p.GID
}

func sidePath(v *replica.Volume) string { return filepath.Join(v.Dir(), "side") }

func asideDir(v *replica.Volume) string { return filepath.Join(v.Dir(), "aside") }

func memoPath(v *replica.Volume) string { return filepath.Join(v.Dir(), "mount.json") }

func bootID() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, every restart is taken for the daemon's alone
	return strings.TrimSpace(string(id))
}

func loadMemo(v *replica.Volume, name string) (memo, error) {
	uid, gid := uint32(ownUID), uint32(ownGID)
	m := memo{Version: memoVersion, Name: name, Boot: bootID(), Dir: permissions{0o755, uid, gid}, File: permissions{0o644, uid, gid}}
	b, err := os.ReadFile(memoPath(v))
	if err == nil {
		m.found = true
		if err := json.Unmarshal(b, &m); err != nil || m.Name != filepath.Base(m.Name) {
			return m, fmt.Errorf("%s is %w; delete it, which resets the file's mode and owner", memoPath(v), graft.ErrDamaged)
		}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return m, err
	}
	if m.Version != memoVersion {
		return m, fmt.Errorf("%w: %s has version %d", graft.ErrUnsupported, memoPath(v), m.Version)
	}
	if !m.Clean {
		now := time.Now()
		m.Accessed, m.Modified, m.Changed = now, now, now
	}
	return m, nil
}

func (m memo) save(v *replica.Volume) error {
	return writeDurably(memoPath(v), func(w io.Writer) error { return json.NewEncoder(w).Encode(m) })
}

// saveMemo needs txMu, or that the mount does not serve yet.
func (m *Mount) saveMemo() error {
	m.mu.Lock()
	memo := m.memo
	memo.Clean = m.ended
	m.mu.Unlock()
	if memo.Clean {
		// JSON would spoil a name that is not UTF-8.
		if paths := m.strays.current(); utf8.ValidString(strings.Join(paths, "/")) {
			memo.Databases = &paths
		}
	}
	return memo.save(m.volume)
}

// setMemo changes the attributes of the volume's file, or of its directory.
func (m *Mount) setMemo(ofFile bool, in *fuse.SetAttrIn) error {
	m.txMu.Lock()
	defer m.txMu.Unlock()
	m.mu.Lock()
	p := &m.memo.Dir
	if ofFile {
		p, m.memo.Changed = &m.memo.File, time.Now()
		if t, ok := in.GetATime(); ok {
			m.memo.Accessed = t
		}
		if t, ok := in.GetMTime(); ok {
			m.memo.Modified = t
		}
	}
	before := *p
	if mode, ok := in.GetMode(); ok {
		p.Mode = mode
	}
	if uid, ok := in.GetUID(); ok {
		p.UID = uid
	}
	if gid, ok := in.GetGID(); ok {
		p.GID = gid
	}
	same := *p == before
	m.mu.Unlock()
	if same {
		return nil
	}
	return m.saveMemo()
}

// writeDurably replaces a file in one step.
func writeDurably(path string, write func(io.Writer) error) error {
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(write(f), f.Sync(), f.Close()); err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	if err := os.Rename(f.Name(), path); err != nil {
		return err
	}
	return syncDir(filepath.Dir(path))
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
