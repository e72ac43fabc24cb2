package compat

import (
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"graft/integration/harness"
)

// releases lists every release. Add to it, and never take one out.
var releases = []*release{
	{version: "0.1.0", commit: "1a0ae57"},
}

// A release is a released commit of this repository.
type release struct {
	version string
	commit  string

	mu    sync.Mutex // guards built, and is held during the build
	built bool
}

// eachRelease runs a parallel subtest for each release.
func eachRelease(t *testing.T, test func(t *testing.T, r *release)) {
	t.Parallel()
	for _, r := range releases {
		t.Run(r.version, func(t *testing.T) {
			t.Parallel()
			test(t, r)
		})
	}
}

// source returns a directory with the release's source tree. The path is the
// same in every run, so that Go's build cache is used.
func (r *release) source(t *testing.T) string {
	t.Helper()
	cache, err := os.UserCacheDir()
	harness.Must(t, err)
	dir := filepath.Join(cache, "graft-releases", r.commit)
	if _, err := os.Stat(dir); err == nil {
		return dir
	}
	if harness.Run(t, exec.Command("git", "-C", harness.Root(), "cat-file", "-e", r.commit)).Code != 0 {
		t.Fatalf("release %s is commit %s, which this checkout lacks: run git fetch --unshallow", r.version, r.commit)
	}
	// The rename fails if another test has unpacked the release meanwhile.
	harness.Sh(t, `mkdir -p "$(dirname "$3")"
		unpacked=$(mktemp -d "$3.XXXXXX")
		git -C "$1" archive "$2" | tar -x -C "$unpacked"
		mv -T "$unpacked" "$3" || { rm -r "$unpacked"; test -d "$3"; }`, harness.Root(), r.commit, dir)
	return dir
}

// binary returns the path of the release's graft binary.
func (r *release) binary(t *testing.T) string {
	t.Helper()
	source := r.source(t)
	binary := filepath.Join(source, "bin", "graft")
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.built {
		harness.Exec(t, "env", "CGO_ENABLED=0", "go", "-C", source, "build", "-buildvcs=false", "-o", binary, "./cmd/graft")
		r.built = true
	}
	return binary
}

// newClient returns an empty client of the remote that runs the given binary.
func newClient(t *testing.T, binary string, remote *harness.Remote) *harness.Client {
	t.Helper()
	client := harness.NewClient(t, remote)
	client.Binary = binary
	return client
}
