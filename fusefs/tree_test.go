//go:build linux

package fusefs

import (
	"errors"
	"strings"
	"syscall"
	"testing"

	"graft"
	"graft/fusefs/internal/tracker"
)

func TestLayoutRefusesBadNames(t *testing.T) {
	for _, name := range []string{".", "..", "a/b", "a\x00", strings.Repeat("x", maxNameLength+1)} {
		if _, err := newLayout(Options{Path: "/mnt", Name: name}, false); !errors.Is(err, graft.ErrInvalid) {
			t.Errorf("%q: %v", name, err)
		}
	}
	if l, err := newLayout(Options{Path: "/mnt/app.db", Name: "ignored"}, true); err != nil || l.name != "app.db" || l.filePath() != "/mnt/app.db" {
		t.Errorf("a single file has the layout %+v, %v", l, err)
	}
}

func TestPathsFollowARenamedDirectory(t *testing.T) {
	tree := newTree(testLayout)
	dir := tree.add(tree.root, "a", sideRole)
	file := tree.add(dir, "file", sideRole)
	overwritten := tree.add(tree.root, "b", sideRole)
	tree.move(dir, tree.root, "b")
	if path, err := tree.path(file); path != "b/file" || err != nil {
		t.Errorf("got %q, %v", path, err)
	}
	if _, err := tree.path(overwritten); !errors.Is(err, syscall.ENOENT) || tree.root.children["a"] != nil {
		t.Errorf("an old name remains: %v", err)
	}
}

func TestForgetDropsOnlyUnreferencedSideNodes(t *testing.T) {
	tree := newTree(testLayout)
	n := tree.add(tree.root, "side", sideRole)
	n.lookups = 2
	tree.forget(n.id, 1)
	if _, err := tree.get(n.id); err != nil {
		t.Errorf("a referenced node was dropped: %v", err)
	}
	for _, id := range []uint64{n.id, tree.file.id, tree.root.id} {
		tree.forget(id, 5)
		if _, err := tree.get(id); (err != nil) != (id == n.id) {
			t.Errorf("node %d: %v", id, err)
		}
	}
}

func TestSQLiteNamesCountOnlyInTheRoot(t *testing.T) {
	tree := newTree(testLayout)
	wal := tree.add(tree.root, "data-wal", sideRole)
	if kind, ok := tree.sqliteKind(wal); !ok || kind != tracker.WAL || tree.sqliteNode(tracker.WAL) != wal {
		t.Errorf("got %v, %v", kind, ok)
	}
	tree.move(wal, tree.add(tree.root, "dir", sideRole), "data-wal")
	for _, n := range []*node{wal, tree.file, tree.add(tree.root, "data-wal2", sideRole)} {
		if _, ok := tree.sqliteKind(n); ok {
			t.Errorf("%s counts as SQLite's", n.name)
		}
	}
}

func TestRenewedFileKeepsItsNameOrLackOfOne(t *testing.T) {
	tree := newTree(testLayout)
	old := tree.renewFile()
	if _, err := tree.get(old.id); !errors.Is(err, syscall.ESTALE) || tree.root.children["data"] != tree.file {
		t.Errorf("the old node gives %v", err)
	}
	tree.unlink(tree.file)
	tree.renewFile()
	if tree.root.children["data"] != nil {
		t.Error("an unlinked file got its name back")
	}
}
