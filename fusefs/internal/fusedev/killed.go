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

// A notice waits for the reads of the pages that it drops, and no signal ends
// that wait. If the process is killed meanwhile, nobody answers the reads. The
// thread stays, and with it all the process's files, the device among them. So
// the kernel never ends the connection, and another process must.

const fusectlMagic = 0x65735543

// ErrCannotAbort is a killed process that has a mount without an abort file.
var ErrCannotAbort = errors.New("its mount cannot be aborted")

// AbortIfKilled aborts the connections of a process that was killed and has not
// ended. Its mounts stay, dead. The process is given by its directory in /proc.
func AbortIfKilled(process string) error {
	threads, _ := os.ReadDir(process + "/task") // it may have ended
	for _, entry := range threads {
		thread := process + "/task/" + entry.Name()
		if !isKilled(thread) {
			continue
		}
		// A thread that ends meanwhile lists only some files, so each is asked.
		if err := abortAll(thread); err != nil && isKilled(thread) {
			return err
		}
	}
	return nil
}

// isKilled reports whether the thread has yet to act on a SIGKILL. However a
// process ends, its threads are sent one.
func isKilled(thread string) bool {
	status, _ := os.ReadFile(thread + "/status")
	_, rest, _ := strings.Cut(string(status), "\nSigPnd:\t")
	mask, _, _ := strings.Cut(rest, "\n")
	pending, _ := strconv.ParseUint(mask, 16, 64)
	return pending&(1<<(unix.SIGKILL-1)) != 0
}

// DiesOfSignal reports whether a signal is ending the thread. For a thread that
// this process cannot see, the id is zero and the answer is false.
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
	left := 0
	descriptors, _ := os.ReadDir(thread + "/fd")
	for _, entry := range descriptors {
		link := thread + "/fd/" + entry.Name()
		target, _ := os.Readlink(link)
		switch {
		case target == device:
			left++
		case filepath.Base(target) == "abort" && abortThrough(link):
			left--
		}
	}
	if left > 0 {
		return ErrCannotAbort
	}
	return nil
}

// abortThrough reports whether the link led to an abort file, and that was written.
func abortThrough(link string) bool {
	found, err := unix.Open(link, unix.O_PATH|unix.O_CLOEXEC, 0)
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
