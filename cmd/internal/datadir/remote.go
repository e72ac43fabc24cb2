package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"
)

const chosenRemote = "remote-url"

// ChosenRemote returns what ChooseRemote was last given. A file that cannot be
// read is an error: the default remote in its place would be the wrong one.
func (d Dir) ChosenRemote() (string, error) {
	text, err := os.ReadFile(d.Path(chosenRemote))
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return "", nil
	}
	url := strings.TrimSpace(string(text))
	if err == nil && url == "" {
		err = fmt.Errorf("%s is empty", d.Path(chosenRemote))
	}
	if err != nil {
		return "", fmt.Errorf("%w; `graft remote set URL` writes it anew", err)
	}
	return url, nil
}

// ChooseRemote durably keeps a URL to use in place of the default remote. An
// empty one undoes that.
func (d Dir) ChooseRemote(url string) error {
	path := d.Path(chosenRemote)
	if url == "" {
		if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
			return errors.Join(err, syncPath(string(d)))
		}
		return nil
	}
	if err := writeNote(path+".new", url); err != nil {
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
