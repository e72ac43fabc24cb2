// Package simdisk is a disk in memory that fails as real ones do.
//
// Pebble's crashable MemFS comes close, but its crashes cannot be replayed from
// a seed, it never tears a block or undoes a part of a directory's changes, and
// it knows nothing of a sync that fails.
package simdisk

import (
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// An Op is a kind of I/O.
type Op string

// The kinds of I/O. Name is any change to a directory.
const (
	Read  Op = "read"
	Write Op = "write"
	Sync  Op = "sync"
	Name  Op = "name"
)

// A Hook is called before each I/O, which fails with the error that it returns.
// A write that fails has written its first half. A sync that fails loses the
// bytes that it should have saved, as on Linux: later syncs skip them.
type Hook func(op Op, path string) error

// A Disk is a vfs.FS.
type Disk struct {
	mu       sync.Mutex // guards the fields below, and all nodes
	root     *node
	hook     Hook
	capacity int64
}

// New returns an empty disk with ample room.
func New() *Disk { return &Disk{root: newDir(), capacity: 1 << 40} }

// SetHook replaces the hook. Nil is none.
func (d *Disk) SetHook(hook Hook) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hook = hook
}

// SetFree makes the disk report that many free bytes now, and fewer as it fills.
func (d *Disk) SetFree(free int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.capacity = d.root.used() + free
}

// AfterKill returns the disk as the next process would find it if this one died
// now. What was not synced is there, and still not synced.
func (d *Disk) AfterKill() *Disk { return d.copyWith((*node).afterKill) }

// AfterPowerCut returns the disk as a power cut would leave it now. Each name,
// length and sector that was not synced survives with the given chance.
func (d *Disk) AfterPowerCut(seed uint64, chance float64) *Disk {
	rng := rand.New(rand.NewPCG(seed, 0))
	return d.copyWith(func(n *node) *node { return n.afterPowerCut(func() bool { return rng.Float64() < chance }) })
}

func (d *Disk) copyWith(change func(*node) *node) *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	return &Disk{root: d.root.mapTree(change, map[*node]*node{}), capacity: d.capacity}
}

func (d *Disk) callHook(op Op, name string) error {
	d.mu.Lock()
	hook := d.hook
	d.mu.Unlock()
	if hook == nil {
		return nil
	}
	if err := hook(op, name); err != nil {
		return &fs.PathError{Op: string(op), Path: name, Err: err}
	}
	return nil
}

func (d *Disk) findLocked(name string) (*node, error) {
	n := d.root
	for part := range strings.SplitSeq(path.Clean("/"+name), "/") {
		if part == "" {
			continue
		}
		if n = n.names[part]; n == nil {
			return nil, &fs.PathError{Op: "open", Path: name, Err: syscall.ENOENT}
		}
	}
	return n, nil
}

// changeDir runs a change to the directory that holds name.
func (d *Disk) changeDir(name string, change func(names map[string]*node, base string) error) error {
	if err := d.callHook(Name, name); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	dir, err := d.findLocked(path.Dir(name))
	if err != nil {
		return err
	}
	return change(dir.names, path.Base(name))
}

// Create implements vfs.FS.
func (d *Disk) Create(name string, _ vfs.DiskWriteCategory) (vfs.File, error) {
	n := &node{}
	err := d.changeDir(name, func(names map[string]*node, base string) error {
		names[base] = n
		return nil
	})
	if err != nil {
		return nil, err
	}
	return &file{disk: d, node: n, path: name}, nil
}

// Open implements vfs.FS.
func (d *Disk) Open(name string, _ ...vfs.OpenOption) (vfs.File, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	n, err := d.findLocked(name)
	if err != nil {
		return nil, err
	}
	return &file{disk: d, node: n, path: name}, nil
}

// OpenDir implements vfs.FS.
func (d *Disk) OpenDir(name string) (vfs.File, error) { return d.Open(name) }

// OpenReadWrite implements vfs.FS.
func (d *Disk) OpenReadWrite(name string, category vfs.DiskWriteCategory, _ ...vfs.OpenOption) (vfs.File, error) {
	if f, err := d.Open(name); err == nil {
		return f, nil
	}
	return d.Create(name, category)
}

// Remove implements vfs.FS.
func (d *Disk) Remove(name string) error {
	return d.changeDir(name, func(names map[string]*node, base string) error {
		if names[base] == nil {
			return &fs.PathError{Op: "remove", Path: name, Err: syscall.ENOENT}
		}
		delete(names, base)
		return nil
	})
}

// RemoveAll implements vfs.FS.
func (d *Disk) RemoveAll(name string) error {
	if err := d.Remove(name); !os.IsNotExist(err) {
		return err
	}
	return nil
}

// Rename implements vfs.FS, within one directory.
func (d *Disk) Rename(from, to string) error {
	return d.changeDir(from, func(names map[string]*node, base string) error {
		switch {
		case path.Dir(from) != path.Dir(to):
			return &fs.PathError{Op: "rename", Path: from, Err: syscall.EXDEV}
		case names[base] == nil:
			return &fs.PathError{Op: "rename", Path: from, Err: syscall.ENOENT}
		}
		names[path.Base(to)] = names[base]
		delete(names, base)
		return nil
	})
}

// ReuseForWrite implements vfs.FS.
func (d *Disk) ReuseForWrite(from, to string, _ vfs.DiskWriteCategory) (vfs.File, error) {
	if err := d.Rename(from, to); err != nil {
		return nil, err
	}
	return d.Open(to)
}

// MkdirAll implements vfs.FS.
func (d *Disk) MkdirAll(name string, mode os.FileMode) error {
	if _, err := d.Stat(name); err == nil {
		return nil
	}
	if err := d.MkdirAll(path.Dir(name), mode); err != nil {
		return err
	}
	return d.changeDir(name, func(names map[string]*node, base string) error {
		names[base] = newDir()
		return nil
	})
}

// List implements vfs.FS.
func (d *Disk) List(name string) ([]string, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	n, err := d.findLocked(name)
	if err != nil {
		return nil, err
	}
	return slices.Sorted(maps.Keys(n.names)), nil
}

// Stat implements vfs.FS.
func (d *Disk) Stat(name string) (vfs.FileInfo, error) {
	f, err := d.Open(name)
	if err != nil {
		return nil, err
	}
	return f.Stat()
}

// GetDiskUsage implements vfs.FS.
func (d *Disk) GetDiskUsage(string) (vfs.DiskUsage, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	used := d.root.used()
	return vfs.DiskUsage{AvailBytes: uint64(max(0, d.capacity-used)), TotalBytes: uint64(d.capacity), UsedBytes: uint64(used)}, nil
}

// Lock implements vfs.FS. The lock excludes nobody.
func (d *Disk) Lock(name string) (io.Closer, error) {
	return d.OpenReadWrite(name, vfs.WriteCategoryUnspecified)
}

// Link implements vfs.FS, as a file system with no hard links does.
func (*Disk) Link(string, string) error { return vfs.ErrUnsupported }

// PathBase implements vfs.FS.
func (*Disk) PathBase(name string) string { return path.Base(name) }

// PathJoin implements vfs.FS.
func (*Disk) PathJoin(parts ...string) string { return path.Join(parts...) }

// PathDir implements vfs.FS.
func (*Disk) PathDir(name string) string { return path.Dir(name) }

// Unwrap implements vfs.FS.
func (*Disk) Unwrap() vfs.FS { return nil }
