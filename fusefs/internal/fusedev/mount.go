//go:build linux

package fusedev

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"

	"golang.org/x/sys/unix"
)

const device = "/dev/fuse"

// ErrBusy means that a mount is in use and cannot be unmounted.
var ErrBusy = errors.New("busy")

// Check returns an error if this process cannot mount FUSE file systems.
func Check() error {
	f, err := os.OpenFile(device, os.O_RDWR, 0)
	switch {
	case errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENXIO):
		return fmt.Errorf("the FUSE device %s is missing; run `modprobe fuse`, or start the container with --device %s", device, device)
	case err != nil:
		return fmt.Errorf("cannot use the FUSE device: %w", err)
	}
	defer f.Close()
	var stat unix.Stat_t
	if err := unix.Fstat(int(f.Fd()), &stat); err != nil || stat.Rdev != unix.Mkdev(10, 229) {
		return fmt.Errorf("the FUSE device is missing: %s is some other file", device)
	}
	if _, err := findFusermount(); err != nil && os.Geteuid() != 0 {
		return err
	}
	return nil
}

// mountDevice mounts, and returns the open device. Child processes must not inherit the
// device, or the mount would hang instead of failing after the daemon dies.
func mountDevice(path string, opts Options) (*os.File, error) {
	// With default_permissions the kernel checks file modes itself. That makes it fetch a
	// file's attributes again after an invalidation, and so learn the new length.
	options := fmt.Sprint("default_permissions,max_read=", maxTransfer)
	if opts.AllowOther {
		options += ",allow_other"
	}
	if os.Geteuid() != 0 {
		if opts.NoExec {
			options += ",noexec"
		}
		return mountAsUser(path, options+",fsname="+opts.Source+",subtype="+opts.Subtype)
	}
	var stat unix.Stat_t
	if err := unix.Stat(path, &stat); err != nil {
		return nil, err
	}
	fd, err := unix.Open(device, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), device)
	options += fmt.Sprintf(",fd=%d,rootmode=%o,user_id=0,group_id=%d", fd, stat.Mode&unix.S_IFMT, os.Getegid())
	flags := uintptr(unix.MS_NOSUID | unix.MS_NODEV)
	if opts.NoExec {
		flags |= unix.MS_NOEXEC
	}
	if err := unix.Mount(opts.Source, path, "fuse."+opts.Subtype, flags, options); err != nil {
		_ = file.Close()
		return nil, err
	}
	return file, nil
}

// mountAsUser mounts through fusermount, which sends the open device back over a socket.
func mountAsUser(path, options string) (*os.File, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socketpair", err)
	}
	defer unix.Close(pair[0])
	theirs := os.NewFile(uintptr(pair[1]), "socket")
	if err := errors.Join(fusermount(theirs, "-o", options, "--", path), theirs.Close()); err != nil {
		return nil, err
	}
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(pair[0], make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC|unix.MSG_DONTWAIT)
	if err != nil {
		return nil, fmt.Errorf("fusermount sent no device: %w", err)
	}
	if messages, _ := unix.ParseSocketControlMessage(control[:n]); len(messages) == 1 {
		if fds, _ := unix.ParseUnixRights(&messages[0]); len(fds) == 1 {
			return os.NewFile(uintptr(fds[0]), device), nil
		}
	}
	return nil, errors.New("fusermount sent no device")
}

// Unmount unmounts path. With force, it does so even while files are open.
func Unmount(path string, force bool) error {
	if os.Geteuid() == 0 {
		flags := unix.UMOUNT_NOFOLLOW
		if force {
			flags |= unix.MNT_FORCE | unix.MNT_DETACH
		}
		err := unix.Unmount(path, flags)
		if errors.Is(err, unix.EBUSY) {
			return ErrBusy
		}
		return os.NewSyscallError("unmounting "+path, err)
	}
	flags := "-u"
	if force {
		flags = "-uz"
	}
	if err := fusermount(nil, flags, "--", path); err != nil {
		return fmt.Errorf("unmounting %s: %w", path, err)
	}
	return nil
}

func findFusermount() (string, error) {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("fusermount3 is missing, and only root can mount without it; install the package fuse3")
}

// fusermount runs the fusermount program. If socket is not nil, the program sends the
// device over it.
func fusermount(socket *os.File, args ...string) error {
	program, err := findFusermount()
	if err != nil {
		return err
	}
	command := exec.Command(program, args...) //nolint:noctx // it must run to its end
	command.Env = []string{"LC_ALL=C"}
	if socket != nil {
		command.Env = append(command.Env, "_FUSE_COMMFD=3")
		command.ExtraFiles = []*os.File{socket}
	}
	out, err := command.CombinedOutput()
	out = bytes.TrimSpace(out)
	switch {
	case err == nil:
		return nil
	case bytes.HasSuffix(out, []byte("busy")):
		return ErrBusy
	case len(out) > 0:
		return errors.New(string(out))
	}
	return fmt.Errorf("%s: %w", program, err)
}
