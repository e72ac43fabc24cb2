//go:build linux

// Package mountpoint deals with the paths that volumes are mounted on: whether a
// path can take a mount, what is mounted there, and who uses it.
package mountpoint

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"graft"
	"graft/fusefs/internal/fusedev"
)

func errInUse(path string) error {
	return fmt.Errorf("%s is in use: something is mounted there; `graft unmount %s` ends a Graft mount", path, path)
}

// Prepare returns an error if nothing can be mounted at path, which need not exist.
// If a Graft mount there has lost its daemon, Prepare waits for cacheExpiry and
// unmounts it. That wait must outlast the kernel's cached attributes, so that
// programs with open files get errors before the path leads anywhere else.
func Prepare(path string, cacheExpiry time.Duration) error {
	if mount, found := OwnMountOver(path); found {
		if mount != path {
			return fmt.Errorf("%w: %s lies inside the mount %s", graft.ErrInvalid, path, mount)
		}
		return errInUse(path)
	}
	if err := fusedev.Check(); err != nil {
		return err
	}
	if err := unmountDead(path, cacheExpiry); err != nil {
		return err
	}
	return checkHidesNothing(path)
}

// checkHidesNothing accepts a missing path, an empty directory and an empty regular file.
func checkHidesNothing(path string) error {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case info.IsDir():
		return checkEmptyDir(path)
	case !info.Mode().IsRegular():
		return fmt.Errorf("%w: %s is neither a directory nor a regular file", graft.ErrInvalid, path)
	case info.Size() > 0:
		return fmt.Errorf("%s is not empty, and a mount would hide its content; `graft import` copies a file into a volume", path)
	}
	return nil
}

func checkEmptyDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	names, err := dir.Readdirnames(2)
	// The root of a new file system has lost+found, and counts as empty.
	names = slices.DeleteFunc(names, func(name string) bool { return name == "lost+found" })
	if len(names) > 0 {
		return fmt.Errorf("%s is not empty, and a mount would hide its files, such as %q", path, names[0])
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// unmountDead removes the dead Graft mounts that are stacked at path. It stops at
// a mount of another kind, such as a container's volume.
func unmountDead(path string, cacheExpiry time.Duration) error {
	for {
		if mounted, err := IsGraft(path); !mounted {
			return err
		}
		if err := unix.Statfs(path, new(unix.Statfs_t)); !errors.Is(err, unix.ENOTCONN) && !errors.Is(err, unix.ECONNABORTED) {
			return errInUse(path)
		}
		time.Sleep(cacheExpiry)
		if err := Unmount(path, true); err != nil {
			return err
		}
	}
}

// Unmount unmounts the Graft mount at path, if there still is one. With force it
// does so even while files are open.
func Unmount(path string, force bool) error {
	if mounted, err := IsGraft(path); !mounted {
		return err
	}
	return fusedev.Unmount(path, force)
}

// ExplainMountError adds the likely remedy to the error of a failed mount.
func ExplainMountError(path string, allowOther bool, err error) error {
	cause := strings.TrimSpace(err.Error())
	switch root := os.Geteuid() == 0; {
	case root && errors.Is(err, unix.EPERM):
		cause += "; a container needs CAP_SYS_ADMIN"
	case !root && unix.Access(path, unix.W_OK) != nil:
		cause = "you need the permission to write to it"
	case !root && allowOther:
		cause += "; --allow-other needs user_allow_other in /etc/fuse.conf"
	}
	return fmt.Errorf("cannot mount %s: %s", path, cause)
}
