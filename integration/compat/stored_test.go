package compat

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"graft/integration/harness"
)

func TestWhatReleasesStoredStillOpens(t *testing.T) {
	archives, err := filepath.Glob("testdata/*.tar.gz")
	if err != nil || len(archives) == 0 {
		t.Fatalf("no archive in testdata: %v", err)
	}
	for _, archive := range archives {
		t.Run(filepath.Base(archive), func(t *testing.T) { open(t, archive) })
	}
}

func open(t *testing.T, archive string) {
	c := harness.NewClient(t, nil)
	home := filepath.Dir(c.DataDir)
	harness.Exec(t, "tar", "--extract", "--no-same-owner", "--file", archive, "--directory", home)
	want := func(name string) []byte { return harness.ReadFile(t, filepath.Join(home, "want", name)) }

	// With the remote away, all that is read comes from the local format.
	store := filepath.Join(c.DataDir, "remote")
	harness.Must(t, os.Rename(store, store+".away"))
	harness.Equal(t, "unpushed commits", c.Status("plain").UnpushedCommits, 2)
	plain := c.Mount("plain")
	wal := c.Mount("wal")
	harness.WantFile(t, c.Mount("fork"), want("fork"))
	harness.WantFile(t, plain, want("plain"))
	harness.WantFile(t, filepath.Join(filepath.Dir(plain), "side"), []byte("beside\n"))
	harness.Equal(t, "mode", harness.Exec(t, "stat", "--format=%a", plain), "640")
	harness.WantSQL(t, wal, "select group_concat(a) from t", "pushed,unpushed")
	harness.Must(t, os.Rename(store+".away", store))

	for _, name := range []string{"plain", "wal", "fork"} {
		c.OK("push", name)
		c.OK("verify", name)
	}

	// All that a new client reads comes from the remote format.
	fresh := harness.NewClient(t, &harness.Remote{URL: "file://" + store})
	harness.WantFile(t, fresh.Mount("plain", "--at", "2"), want("plain@2"))
	harness.Mentions(t, fresh.Fails(1, "export", "plain", "-", "--at", "1"), "oldest commit is 2")
	harness.Mentions(t, fresh.Fails(1, "log", "deleted"), "was deleted")

	marked := only(t, filepath.Join(store, "marks", "5*"))
	fresh.OK("gc", "--grace", "1s")
	if _, err := os.Stat(strings.Replace(marked, "/marks/", "/segments/", 1)); !os.IsNotExist(err) {
		t.Errorf("the segment of the old mark %s was not collected: %v", marked, err)
	}
	harness.WantFile(t, fresh.Mount("plain"), want("plain"))
	harness.WantFile(t, fresh.Mount("fork"), want("fork"))
	harness.WantSQL(t, fresh.Mount("wal"), "select group_concat(a) from t", "pushed,unpushed")
}

func only(t *testing.T, pattern string) string {
	paths, err := filepath.Glob(pattern)
	if err != nil || len(paths) != 1 {
		t.Fatalf("want one %s, found %v: %v", pattern, paths, err)
	}
	return paths[0]
}
