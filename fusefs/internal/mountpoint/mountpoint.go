//go:build linux

package fusefs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"graft"
	"graft/fusefs/internal/fusedev"
)

func errInUse(path string) error {
	return fmt.Errorf("%s is in use: something is mounted there; `graft unmount %s` ends a Graft mount", path, path)
}

// ownMounts are the paths that this process serves, and so must not touch.
var ownMounts = pathSet{paths: map[string]bool{}}

type pathSet struct {
	mu    sync.Mutex // guards paths
	paths map[string]bool
}

func (s *pathSet) claim(path string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	free := !s.paths[path]
	s.paths[path] = true
	return free
}

func (s *pathSet) release(path string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.paths, path)
}

// covering returns the mount that is, or holds, the path.
func (s *pathSet) covering(path string) (string, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for own := range s.paths {
		if within(path, own) {
			return own, true
		}
	}
	return "", false
}

func within(path, dir string) bool { return path == dir || strings.HasPrefix(path, dir+"/") }

// Prepare reports why nothing can be mounted at path, which need not exist. It
// clears a mount there whose daemon has died.
func Prepare(path string) error {
	if own, ok := ownMounts.covering(path); ok {
		if own != path {
			return fmt.Errorf("%w: %s lies inside the mount %s", graft.ErrInvalid, path, own)
		}
		return errInUse(path)
	}
	if err := fusedev.Check(); err != nil {
		return err
	}
	if err := clearDead(path); err != nil {
		return err
	}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.IsDir():
		return checkEmpty(path)
	case !info.Mode().IsRegular():
		return fmt.Errorf("%w: %s is neither a directory nor a regular file", graft.ErrInvalid, path)
	case info.Size() > 0:
		return fmt.Errorf("%s is not empty, and a mount would hide its content; `graft import` copies a file into a volume", path)
	}
	return nil
}

func checkEmpty(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	names, err := dir.Readdirnames(2)
	// A new file system has that directory.
	if names = slices.DeleteFunc(names, func(name string) bool { return name == "lost+found" }); len(names) > 0 {
		return fmt.Errorf("%s is not empty, and a mount would hide its files, such as %q", path, names[0])
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// clearDead leaves a mount of another kind, such as a container's volume.
func clearDead(path string) error {
	for {
		if paths, err := graftMounts(); !paths[path] {
			return err
		}
		if err := unix.Statfs(path, new(unix.Statfs_t)); !errors.Is(err, unix.ENOTCONN) && !errors.Is(err, unix.ECONNABORTED) {
			return errInUse(path)
		}
		time.Sleep(attributesGone) // programs that have files open must fail before the path is free
		if err := detach(path, true); err != nil {
			return err
		}
	}
}

// detach unmounts the Graft mount at path, if there still is one.
func detach(path string, force bool) error {
	if paths, err := graftMounts(); !paths[path] {
		return err
	}
	return fusedev.Unmount(path, force)
}

func explainMountError(opts Options, err error) error {
	cause := strings.TrimSpace(err.Error())
	switch root := os.Geteuid() == 0; {
	case root && errors.Is(err, unix.EPERM):
		cause += "; a container needs CAP_SYS_ADMIN"
	case !root && unix.Access(opts.Path, unix.W_OK) != nil:
		cause = "you need the permission to write to it"
	case !root && opts.AllowOther:
		cause += "; --allow-other needs user_allow_other in /etc/fuse.conf"
	}
	return fmt.Errorf("cannot mount %s: %s", opts.Path, cause)
}
