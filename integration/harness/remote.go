package harness

import (
	"os"
	"path/filepath"
	"testing"

	"graft/internal/objstore/s3test"
)

// A Remote is where clients push to.
type Remote struct {
	URL     string
	Env     []string       // the credentials that it needs
	Objects string         // the directory in which its objects lie, a file each
	Server  *Server        // nil unless it is a graft server
	S3      *s3test.Server // nil unless it is a bucket

	Stop    func() // starts an outage
	Restart func() // ends the outage; the URL stays the same
}

// DirRemote returns a new file: remote. While it is stopped, its path is a symbolic
// link to itself. So it can be neither opened nor created, as when a network file
// system is unavailable.
func DirRemote(t T) *Remote {
	t.Helper()
	dir := TempDir(t)
	objects := filepath.Join(dir, "objects")
	link := filepath.Join(dir, "remote")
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

// BackUp copies the store of a DirRemote, and returns the copy's directory.
func (r *Remote) BackUp(t T) string {
	t.Helper()
	backup := filepath.Join(TempDir(t), "backup")
	Exec(t, "cp", "-a", r.Objects, backup)
	return backup
}

// RollBack moves a backup into the store's place.
func (r *Remote) RollBack(t T, backup string) {
	t.Helper()
	Sh(t, `rm -r "$1" && mv "$2" "$1"`, r.Objects, backup)
}

// S3Remote returns a new s3: remote on a real S3 server.
func S3Remote(t T) *Remote {
	t.Helper()
	server, err := s3test.Launch(TempDir(t))
	Must(t, err)
	t.Cleanup(server.Stop)
	return &Remote{
		URL:     server.URL(s3Place),
		Env:     server.Env(),
		Objects: filepath.Join(server.Dir(), s3Place),
		S3:      server,
		Stop:    server.Stop,
		Restart: func() { Must(t, server.Restart()) },
	}
}

const s3Place = s3test.Bucket + "/store"

// ProxiedS3Remote is S3Remote behind a proxy that counts requests and injects faults.
func ProxiedS3Remote(t T) (*Remote, *s3test.Proxy) {
	t.Helper()
	return S3Remote(t).Proxied(t)
}

// Proxied returns the same s3: remote by way of a new proxy.
func (r *Remote) Proxied(t T) (*Remote, *s3test.Proxy) {
	t.Helper()
	proxy, err := s3test.NewProxy(r.S3.Endpoint())
	Must(t, err)
	t.Cleanup(proxy.Close)
	proxied := *r
	proxied.URL = proxy.URL(s3Place)
	return &proxied, proxy
}

// ServerRemote returns a new graft server on a directory.
func ServerRemote(t T, flags ...string) *Remote {
	t.Helper()
	store := DirRemote(t)
	remote := StartServer(t, store, flags...).Remote()
	remote.Objects = store.Objects
	return remote
}

// EachRemote runs a parallel subtest on a new remote of each kind.
func EachRemote(t *testing.T, test func(t *testing.T, remote *Remote)) {
	t.Helper()
	for name, start := range map[string]func(T) *Remote{
		"directory": DirRemote,
		"s3":        S3Remote,
		"server":    func(t T) *Remote { return ServerRemote(t) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, start(t))
		})
	}
}

// Mount mounts the volume on a new, empty client and returns the path of its file.
func (r *Remote) Mount(t T, volume string, flags ...string) string {
	t.Helper()
	return NewClient(t, r).Mount(volume, flags...)
}
