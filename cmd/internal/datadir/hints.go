package datadir

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"graft/remote"
)

// A hint is a one-line file that saves the user from repeating a flag. Losing a hint
// loses no data, so hints are not synced to disk.

// readLine returns "" for a file that is missing or was only partly written.
func readLine(path string) string {
	text, _ := os.ReadFile(path)
	if line, whole := strings.CutSuffix(string(text), "\n"); whole {
		return line
	}
	return ""
}

func writeLine(path, text string) error {
	return os.WriteFile(path, []byte(text+"\n"), 0o600)
}

// CacheSize returns the size that SetCacheSize last saved, if there is one.
func (d Dir) CacheSize() (size int64, ok bool) {
	size, err := strconv.ParseInt(readLine(d.Path("cache-size")), 10, 64)
	return size, err == nil && size >= 0
}

// SetCacheSize saves the size for later daemons. Otherwise a daemon that is started
// without --cache-size would use the default, and evict pages from a larger cache.
func (d Dir) SetCacheSize(size int64) error {
	return writeLine(d.Path("cache-size"), strconv.FormatInt(size, 10))
}

func (d Dir) remoteHintPath(idOrName string) string {
	if remote.ShapedLikeID(idOrName) {
		idOrName = strings.ToUpper(idOrName)
	}
	return filepath.Join(d.Path("made"), filepath.Base(idOrName))
}

// RemoteOf returns the URL that SetRemoteOf saved for a volume, or "".
func (d Dir) RemoteOf(idOrName string) string { return readLine(d.remoteHintPath(idOrName)) }

// CreatedInOtherRemote reports whether this client has created a volume in a remote
// other than the default one.
func (d Dir) CreatedInOtherRemote() bool {
	hints, _ := os.ReadDir(d.Path("made"))
	return slices.ContainsFunc(hints, func(hint os.DirEntry) bool { return d.RemoteOf(hint.Name()) != d.DefaultRemote() })
}

// SetRemoteOf saves the remote in which a volume was created, so that commands find
// the volume without --remote. No hint is needed for the default remote, unless
// another remote is configured.
func (d Dir) SetRemoteOf(v remote.Volume, url string) error {
	if configured, _ := d.ConfiguredRemote(); url == d.DefaultRemote() && configured == "" {
		d.ForgetRemoteOf(v)
		return nil
	}
	if err := os.MkdirAll(d.Path("made"), 0o700); err != nil {
		return err
	}
	err := writeLine(d.remoteHintPath(v.ID.String()), url)
	if v.Name != "" {
		err = errors.Join(err, writeLine(d.remoteHintPath(v.Name), url))
	}
	return err
}

// ForgetRemoteOf undoes SetRemoteOf.
func (d Dir) ForgetRemoteOf(v remote.Volume) {
	for _, idOrName := range []string{v.ID.String(), v.Name} {
		if idOrName != "" {
			_ = os.Remove(d.remoteHintPath(idOrName))
		}
	}
}
