package harness

import (
	"os"
	"path/filepath"
	"testing"
)

// A Remote is where clients push to.
type Remote struct {
	URL     string
	Env     []string // the credentials that it needs
	Objects string   // the directory in which its objects lie, a file each
	Server  *Server  // nil unless it is a graft server

	Stop    func() // takes it away, as an outage does
	Restart func() // brings it back at the same URL
}

// DirRemote returns a new file: remote. While it is stopped its path leads
// nowhere and cannot be made, as when a network file system is away.
func DirRemote(t testing.TB) *Remote {
	t.Helper()
	dir := TempDir(t)
	objects, link := filepath.Join(dir, "objects"), filepath.Join(dir, "remote")
	Must(t, os.Mkdir(objects, 0o755))
	point := func(target string) {
		Must(t, os.Symlink(target, link+".new"))
		Must(t, os.Rename(link+".new", link))
	}
	point(objects)
	return &Remote{
		URL:     "file://" + link,
		Objects: objects,
		Stop:    func() { point(link) },
		Restart: func() { point(objects) },
	}
}

// ServerRemote returns a new graft server on a directory.
func ServerRemote(t testing.TB, flags ...string) *Remote {
	t.Helper()
	store := DirRemote(t)
	remote := StartServer(t, store, flags...).Remote()
	remote.Objects = store.Objects
	return remote
}

// EachRemote runs a parallel subtest on a new remote of each kind.
func EachRemote(t *testing.T, test func(t *testing.T, remote *Remote)) {
	t.Helper()
	for name, start := range map[string]func(testing.TB) *Remote{
		"directory": DirRemote,
		"server":    func(t testing.TB) *Remote { return ServerRemote(t) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, start(t))
		})
	}
}

// Mount mounts the volume on a new, empty client and returns the path of its file.
func (r *Remote) Mount(t testing.TB, volume string, flags ...string) string {
	t.Helper()
	return NewClient(t, r).Mount(volume, flags...)
}
