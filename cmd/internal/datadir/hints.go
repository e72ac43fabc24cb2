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

// Notes are one-line files that spare the user a flag. Losing one loses no
// data, so they are not synced.

func readNote(path string) string {
	text, _ := os.ReadFile(path)
	if line, whole := strings.CutSuffix(string(text), "\n"); whole {
		return line
	}
	return ""
}

func writeNote(path, text string) error {
	return os.WriteFile(path, []byte(text+"\n"), 0o600)
}

// CacheSize returns what SetCacheSize was last given.
func (d Dir) CacheSize() (size int64, ok bool) {
	size, err := strconv.ParseInt(readNote(d.Path("cache-size")), 10, 64)
	return size, err == nil && size >= 0
}

// SetCacheSize keeps a size for later daemons. Without it, a command that was
// given none would evict what an earlier one had made room for.
func (d Dir) SetCacheSize(size int64) error {
	return writeNote(d.Path("cache-size"), strconv.FormatInt(size, 10))
}

func (d Dir) madeNote(idOrName string) string {
	if remote.ShapedLikeID(idOrName) {
		idOrName = strings.ToUpper(idOrName)
	}
	return filepath.Join(d.Path("made"), filepath.Base(idOrName))
}

// RemoteOf returns the URL at which this client made a volume, if it did.
func (d Dir) RemoteOf(idOrName string) string { return readNote(d.madeNote(idOrName)) }

// RemembersAny reports whether this client has made a volume outside the default remote.
func (d Dir) RemembersAny() bool {
	notes, _ := os.ReadDir(d.Path("made"))
	return slices.ContainsFunc(notes, func(note os.DirEntry) bool { return d.RemoteOf(note.Name()) != d.DefaultRemote() })
}

// Remember notes where a volume was made, so that it is found with no --remote.
func (d Dir) Remember(v remote.Volume, url string) error {
	if chosen, _ := d.ChosenRemote(); url == d.DefaultRemote() && chosen == "" {
		d.Forget(v)
		return nil
	}
	if err := os.MkdirAll(d.Path("made"), 0o700); err != nil {
		return err
	}
	err := writeNote(d.madeNote(v.ID.String()), url)
	if v.Name != "" {
		err = errors.Join(err, writeNote(d.madeNote(v.Name), url))
	}
	return err
}

// Forget undoes Remember.
func (d Dir) Forget(v remote.Volume) {
	for _, word := range []string{v.ID.String(), v.Name} {
		if word != "" {
			_ = os.Remove(d.madeNote(word))
		}
	}
}
