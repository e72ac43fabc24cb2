// Package datadir defines the layout of a client's data directory.
//
//	daemon.lock   locked by the running daemon
//	daemon.sock   the daemon's control socket
//	daemon.log    the daemon's log; daemon.log.1 is the previous log
//	cache-size    the last --cache-size that was given
//	remote-url    the URL that `graft remote set` saved
//	made/         the remote of each volume that this client created
//	index/, volumes/   the replica
//	remote/       the default remote
package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// A Dir is the absolute path of a data directory, without symbolic links.
type Dir string

// Resolve returns the directory at path, or the default directory if path is empty.
// The directory need not exist.
func Resolve(path string) (Dir, error) {
	if path == "" {
		base := os.Getenv("XDG_DATA_HOME")
		if os.Geteuid() == 0 {
			base = "/var/lib"
		} else if !filepath.IsAbs(base) {
			home, err := os.UserHomeDir()
			if err != nil {
				return "", fmt.Errorf("no data directory: %w; give one with --data-dir", err)
			}
			base = filepath.Join(home, ".local", "share")
		}
		path = filepath.Join(base, "graft")
	}
	path, err := RealPath(path)
	return Dir(path), err
}

// Path returns the path of a file in the directory.
func (d Dir) Path(name string) string { return filepath.Join(string(d), name) }

// Log returns the path of the daemon's log.
func (d Dir) Log() string { return d.Path("daemon.log") }

// LockFile returns the path of the file that a running daemon keeps locked.
func (d Dir) LockFile() string { return d.Path("daemon.lock") }

// DefaultRemote returns the URL of the remote that needs no configuration.
func (d Dir) DefaultRemote() string {
	return (&url.URL{Scheme: "file", Path: d.Path("remote")}).String()
}

// HasState reports whether a daemon has ever run here. If none has, this client
// has no volumes, and a command need not start a daemon to ask for them.
func (d Dir) HasState() bool {
	_, err := os.Stat(d.Path("index"))
	return !errors.Is(err, fs.ErrNotExist)
}

// Make creates the directory if it is missing. Only its owner can access it.
func (d Dir) Make() error {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return fmt.Errorf("data directory: %w; choose another with --data-dir", err)
	}
	return nil
}

// IsReserved reports whether path is in a subdirectory where Graft stores its files.
func (d Dir) IsReserved(path string) bool {
	for _, part := range []string{"index", "volumes", "remote", "made"} {
		if Within(path, d.Path(part)) {
			return true
		}
	}
	return false
}

// ErrLocked means that a daemon of the directory is starting, running or exiting.
var ErrLocked = errors.New("the data directory is in use")

// Lock takes the lock that allows only one daemon in the directory. The lock is held
// until every copy of the file's descriptor is closed, so a child process can
// inherit it.
func (d Dir) Lock() (*os.File, error) {
	f, err := os.OpenFile(d.LockFile(), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, fmt.Errorf("data directory: %w", err)
	}
	err = syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if err == nil {
		return f, nil
	}
	f.Close()
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return nil, ErrLocked
	}
	return nil, fmt.Errorf("lock %s: %w", f.Name(), err)
}

// CheckOwner fails if another user has run the directory's daemon. This check keeps
// a command from sending credentials to another user's socket, and keeps root from
// creating files in a user's directory that the user could not open.
func (d Dir) CheckOwner() error {
	info, err := os.Stat(d.LockFile())
	if err != nil {
		return nil
	}
	if owner := int(info.Sys().(*syscall.Stat_t).Uid); owner != os.Geteuid() {
		return fmt.Errorf("the data directory %s belongs to user %d: run graft as that user, or choose another --data-dir", d, owner)
	}
	return nil
}

// RealPath makes path absolute, and resolves the symbolic links in the longest prefix
// that can be examined. The rest of the path may be missing, or in a dead mount.
func RealPath(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	var rest string
	for prefix := path; prefix != "/"; prefix = filepath.Dir(prefix) {
		if resolved, err := filepath.EvalSymlinks(prefix); err == nil {
			return filepath.Join(resolved, rest), nil
		}
		rest = filepath.Join(filepath.Base(prefix), rest)
	}
	return path, nil
}

// Within reports whether path is dir or is inside dir. It only compares the strings.
func Within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// RemoteDir returns the directory of a file: remote, and "" for any other remote.
func RemoteDir(remoteURL string) string {
	if u, err := url.Parse(remoteURL); err == nil && u.Scheme == "file" {
		return u.Path
	}
	return ""
}
