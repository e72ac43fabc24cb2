//go:build linux

package fusedev

import (
	"errors"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// connections is where the kernel's file system fusectl is usually mounted. It
// has a directory for each connection, with a file that aborts it.
const connections = "/sys/fs/fuse/connections"

// A deviceFile is the device of a connection. The file that aborts the
// connection is held open with it, for AbortIfKilled to find. Unlike a path or
// the connection's number, it can never come to mean a later mount.
type deviceFile struct {
	*os.File
	abort *os.File // nil where fusectl is out of reach
}

func (d *deviceFile) Close() error {
	if d.abort != nil {
		_ = d.abort.Close() // nothing was written
	}
	return d.File.Close()
}

// attach mounts. If the kernel's greeting can be read afterwards, the mount
// has lasted, and so the abort file is its own.
func attach(path string, opts Options) (*deviceFile, error) {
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
	number, err := connectionAt(path, opts)
	if err != nil {
		return nil, err
	}
	name := number + "/abort"
	abort, err := os.OpenFile(connections+"/"+name, os.O_WRONLY, 0)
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

// mountFusectl returns the root of a mount that is attached nowhere.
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

var mountEscapes = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// connectionAt returns the number of the newest mount at path that has those
// options. It does not touch the mount.
func connectionAt(path string, opts Options) (string, error) {
	table, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return "", err
	}
	var number string
	for line := range strings.Lines(string(table)) {
		mount, system, _ := strings.Cut(line, " - ")
		fields := strings.Split(mount, " ")
		if len(fields) > 4 && mountEscapes.Replace(fields[4]) == path && strings.HasPrefix(system, "fuse."+opts.Subtype+" "+opts.Source+" ") {
			number = strings.TrimPrefix(fields[2], "0:")
		}
	}
	if number == "" {
		return "", errors.New("the table of mounts lacks it")
	}
	return number, nil
}
