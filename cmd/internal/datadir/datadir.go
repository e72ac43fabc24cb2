// Package datadir knows where things lie in a client's data directory.
//
//	daemon.lock   held by the one daemon
//	daemon.sock   its control socket
//	daemon.log    its log, and daemon.log.1 the one before
//	cache-size    the last --cache-size that was given
//	remote-url    what `graft remote set` was given
//	made/         the remote of each volume that was made here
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

// Resolve returns the directory at path, or the default one for an empty path.
// It need not exist.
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

// LockFile returns the path of the file that the daemon has locked.
func (d Dir) LockFile() string { return d.Path("daemon.lock") }

// DefaultRemote returns the URL of the remote that needs no configuration.
func (d Dir) DefaultRemote() string {
	return (&url.URL{Scheme: "file", Path: d.Path("remote")}).String()
}

// HasState reports whether a daemon has ever run here. Until one has, this
// client knows no volume, and a command need not start one to ask.
func (d Dir) HasState() bool {
	_, err := os.Stat(d.Path("index"))
	return !errors.Is(err, fs.ErrNotExist)
}

// Make creates the directory, for its owner alone, if it is missing.
func (d Dir) Make() error {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return fmt.Errorf("data directory: %w; choose another with --data-dir", err)
	}
	return nil
}

// Reserves reports whether path is or lies in a part that Graft fills.
func (d Dir) Reserves(path string) bool {
	for _, part := range []string{"index", "volumes", "remote", "made"} {
		if Within(path, d.Path(part)) {
			return true
		}
	}
	return false
}

// ErrLocked is a directory whose daemon is starting, running or ending.
var ErrLocked = errors.New("the data directory is in use")

// Lock takes the right to be the directory's daemon. It lasts until every copy
// of the file's descriptor is closed, so it can be handed to a child.
func (d Dir) Lock() (*os.File, error) {
	f, err := os.OpenFile(d.LockFile(), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, fmt.Errorf("data directory: %w", err)
	}
	if err = syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err == nil {
		return f, nil
	}
	f.Close()
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return nil, ErrLocked
	}
	return nil, fmt.Errorf("lock %s: %w", f.Name(), err)
}

// CheckOwner refuses a directory whose daemon is another user's. That keeps
// credentials from a stranger's socket, and root's files from a user's state.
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

// RealPath makes path absolute, and resolves the links in as much of it as can
// be looked at. The rest may be missing, or a dead mount.
func RealPath(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	for head, tail := path, ""; head != "/"; head, tail = filepath.Dir(head), filepath.Join(filepath.Base(head), tail) {
		if resolved, err := filepath.EvalSymlinks(head); err == nil {
			return filepath.Join(resolved, tail), nil
		}
	}
	return path, nil
}

// Within reports whether path is dir or lies in it, by their text alone.
func Within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// RemoteDir returns the directory of a file: remote, and nothing for others.
func RemoteDir(remoteURL string) string {
	if u, err := url.Parse(remoteURL); err == nil && u.Scheme == "file" {
		return u.Path
	}
	return ""
}
