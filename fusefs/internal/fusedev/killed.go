//go:build linux

package fusedev

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// A notification that invalidates pages waits for the reads of those pages, and no signal
// ends that wait. If the daemon is killed meanwhile, nobody answers the reads. The
// notifying thread then never exits, and so the process's files stay open, including the
// FUSE device. The kernel never ends the connection by itself, so another process must
// abort it.

const fusectlMagic = 0x65735543

// ErrCannotAbort means that a killed process has a mount for which it holds no abort file.
var ErrCannotAbort = errors.New("its mount cannot be aborted")

// AbortIfKilled aborts the FUSE connections of a process that was killed but has not
// exited. Its mounts stay in place, and fail every request. The argument is the process's
// directory in /proc.
func AbortIfKilled(process string) error {
	threads, _ := os.ReadDir(process + "/task") // it may have ended
	for _, entry := range threads {
		thread := process + "/task/" + entry.Name()
		if !isKilled(thread) {
			continue
		}
		// A thread that is exiting lists only some of the descriptors, so every thread is
		// tried.
		if err := abortAll(thread); err != nil && isKilled(thread) {
			return err
		}
	}
	return nil
}

// isKilled reports whether the thread has a pending SIGKILL. The kernel sends one to every
// thread of an exiting process, whatever the reason for the exit.
func isKilled(thread string) bool {
	status, _ := os.ReadFile(thread + "/status")
	_, rest, _ := strings.Cut(string(status), "\nSigPnd:\t")
	mask, _, _ := strings.Cut(rest, "\n")
	pending, _ := strconv.ParseUint(mask, 16, 64)
	return pending&(1<<(unix.SIGKILL-1)) != 0
}

// DiesOfSignal reports whether the thread is exiting because of a signal. A thread outside
// this pid namespace has the id zero, and the result for it is false.
func DiesOfSignal(thread uint32) bool {
	const (
		flagsField = 6     // of /proc/PID/stat, counted from 0 after the name
		signaled   = 0x400 // the kernel's PF_SIGNALED
	)
	stat, _ := os.ReadFile("/proc/" + strconv.FormatUint(uint64(thread), 10) + "/stat")
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	if len(fields) <= flagsField {
		return false
	}
	flags, _ := strconv.ParseUint(fields[flagsField], 10, 64)
	return flags&signaled != 0
}

func abortAll(thread string) error {
	unaborted := 0
	descriptors, _ := os.ReadDir(thread + "/fd")
	for _, entry := range descriptors {
		fdPath := thread + "/fd/" + entry.Name()
		target, _ := os.Readlink(fdPath)
		switch {
		case target == device:
			unaborted++
		case filepath.Base(target) == "abort" && abortThrough(fdPath):
			unaborted--
		}
	}
	if unaborted > 0 {
		return ErrCannotAbort
	}
	return nil
}

// abortThrough aborts a connection through a link in /proc/PID/fd. It reports false if the
// link does not lead to an abort file, or the write fails.
func abortThrough(fdPath string) bool {
	found, err := unix.Open(fdPath, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(found)
	var stat unix.Statfs_t
	if unix.Fstatfs(found, &stat) != nil || stat.Type != fusectlMagic {
		return false
	}
	abort, err := unix.Open("/proc/self/fd/"+strconv.Itoa(found), unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(abort)
	_, err = unix.Write(abort, []byte("1"))
	return err == nil
}
