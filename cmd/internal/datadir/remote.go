package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"
)

const remoteURLFile = "remote-url"

// ConfiguredRemote returns the URL that SetConfiguredRemote saved, or "". A file that
// is empty or unreadable is an error, because falling back to the default remote
// would put volumes in the wrong place.
func (d Dir) ConfiguredRemote() (string, error) {
	text, err := os.ReadFile(d.Path(remoteURLFile))
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return "", nil
	}
	url := strings.TrimSpace(string(text))
	if err == nil && url == "" {
		err = fmt.Errorf("%s is empty", d.Path(remoteURLFile))
	}
	if err != nil {
		return "", fmt.Errorf("%w; `graft remote set URL` writes it anew", err)
	}
	return url, nil
}

// SetConfiguredRemote durably saves a URL to use in place of the default remote. An
// empty url removes the saved one.
func (d Dir) SetConfiguredRemote(url string) error {
	path := d.Path(remoteURLFile)
	if url == "" {
		if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			return errors.Join(err, syncPath(string(d)))
		}
		return nil
	}
	if err := writeLine(path+".new", url); err != nil {
		return err
	}
	if err := syncPath(path + ".new"); err != nil {
		return err
	}
	return errors.Join(os.Rename(path+".new", path), syncPath(string(d)))
}

func syncPath(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
