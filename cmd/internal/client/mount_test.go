package client

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
)

func TestMountRefusesAPathThatOverlapsGraftsFiles(t *testing.T) {
	root := newDir(t)
	dir := datadir.Dir(root.Path("a/state"))
	c := newClient(t, dir, root.Path("b/store"))
	for path, want := range map[string]string{
		"a":                 "hidden by its own mount",
		"a/state/volumes/x": "Graft's own files",
		"b":                 "overlap",
		"b/store/x":         "overlap",
	} {
		_, err := c.Mount(t.Context(), control.MountRequest{Volume: "v", Path: root.Path(path)})
		wantErrorText(t, err, want)
		if _, err := os.Stat(root.Path(path)); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s was created: %v", path, err)
		}
	}
}

func TestMountThatTheCommandCannotSeeIsUndone(t *testing.T) {
	d := newFakeDaemon(t)
	ref := control.Ref{ID: graft.NewVolumeID()}
	answer(d, control.Mount, control.LocalVolume{Ref: ref}, nil)
	answer(d, control.UndoMount, control.None{}, nil)
	_, err := newClient(t, d.dir, "").mountAndCheck(t.Context(), control.MountRequest{Path: t.TempDir()})
	wantErrorText(t, err, "another mount namespace")
	equal(t, "the undone mount", onlyRequestTo(t, d, control.UndoMount), ref)
}

func TestMakeDirsReturnsOnlyWhatItMade(t *testing.T) {
	root := t.TempDir()
	file := filepath.Join(root, "file")
	must(t, os.WriteFile(file, nil, 0o600))
	for path, want := range map[string][]string{root: nil, file: nil, root + "/a/b": {root + "/a", root + "/a/b"}} {
		if made, err := makeDirs(path); !slices.Equal(made, want) || err != nil {
			t.Errorf("makeDirs(%s) returns %v, %v; want %v", path, made, err, want)
		}
	}
}
