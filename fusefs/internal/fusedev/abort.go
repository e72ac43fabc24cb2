//go:build linux

package fusedev

import (
	"errors"
	"os"
	"slices"
	"strconv"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// fusectlDir is where the kernel's fusectl file system is usually mounted. It has a
// directory for each connection, and writing to the file "abort" in that directory aborts
// the connection.
const fusectlDir = "/sys/fs/fuse/connections"

// A deviceFile is the open FUSE device of a connection. The connection's abort file is
// kept open with it, so that AbortIfKilled can find it among the process's descriptors.
// Unlike a path or a connection number, an open file can never come to refer to a later
// mount.
type deviceFile struct {
	*os.File
	abort *os.File // nil if fusectl is not accessible
}

func (d *deviceFile) Close() error {
	if d.abort != nil {
		_ = d.abort.Close() // nothing was written
	}
	return d.File.Close()
}

// mountWithAbortFile mounts, and opens the connection's abort file. The mount could be
// replaced between these steps. But if the caller can then read the kernel's INIT request,
// the mount still exists, and so the abort file is the right one.
func mountWithAbortFile(path string, opts Options) (*deviceFile, error) {
	file, err := mountDevice(path, opts)
	if err != nil {
		return nil, err
	}
	abort, err := openAbort(path, opts)
	if err != nil {
		opts.Logger.Info("if this process is killed, its mount may hang until `umount -f`", "cause", err)
	}
	return &deviceFile{File: file, abort: abort}, nil
}

func openAbort(path string, opts Options) (*os.File, error) {
	// GetMounts only reads /proc. A stat of path would hang, since nothing serves the
	// mount yet.
	mounts, err := mountinfo.GetMounts(nil)
	if err != nil {
		return nil, err
	}
	number, err := connectionNumber(mounts, path, opts)
	if err != nil {
		return nil, err
	}
	name := number + "/abort"
	abort, err := os.OpenFile(fusectlDir+"/"+name, os.O_WRONLY, 0)
	if err == nil || os.Geteuid() != 0 {
		return abort, err
	}
	root, err := mountFusectl()
	if err != nil {
		return nil, os.NewSyscallError("mounting fusectl", err)
	}
	defer unix.Close(root)
	fd, err := unix.Openat(root, name, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: name, Err: err}
	}
	return os.NewFile(uintptr(fd), name), nil
}

// mountFusectl mounts fusectl without attaching it to any path, and returns a descriptor
// of its root.
func mountFusectl() (int, error) {
	config, err := unix.Fsopen("fusectl", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return -1, err
	}
	defer unix.Close(config)
	if err := unix.FsconfigCreate(config); err != nil {
		return -1, err
	}
	return unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
}

// connectionNumber returns the number under which fusectl lists the newest mount at
// path that has the options' source and subtype.
func connectionNumber(mounts []*mountinfo.Info, path string, opts Options) (string, error) {
	for _, mount := range slices.Backward(mounts) {
		if mount.Mountpoint == path && mount.FSType == "fuse."+opts.Subtype && mount.Source == opts.Source {
			return strconv.Itoa(mount.Minor), nil
		}
	}
	return "", errors.New("the table of mounts lacks it")
}
