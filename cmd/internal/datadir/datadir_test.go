package datadir

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"graft"
	"graft/remote"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func newDir(t *testing.T) Dir {
	t.Helper()
	dir, err := Resolve(filepath.Join(t.TempDir(), "data dir"))
	must(t, err)
	must(t, dir.Make())
	return dir
}

func TestNewDirectoryIsPrivateAndHasNoState(t *testing.T) {
	dir := newDir(t)
	info, err := os.Stat(string(dir))
	must(t, err)
	equal(t, "the mode", info.Mode().Perm(), 0o700)
	equal(t, "HasState", dir.HasState(), false)
	must(t, os.Mkdir(dir.Path("index"), 0o700))
	equal(t, "HasState with an index", dir.HasState(), true)
}

func TestRealPathResolvesLinksBeforeAMissingPart(t *testing.T) {
	dir := newDir(t)
	must(t, os.Mkdir(dir.Path("real"), 0o700))
	must(t, os.Symlink("real", dir.Path("link")))
	t.Chdir(string(dir))
	for path, want := range map[string]string{"link": "real", "link/a/b": "real/a/b", "missing/a": "missing/a", ".": ""} {
		got, err := RealPath(path)
		must(t, err)
		equal(t, "RealPath of "+path, got, dir.Path(want))
	}
}

func TestPathsAreComparedByWholeNames(t *testing.T) {
	for path, want := range map[string]bool{"/d/volumes": true, "/d/remote/x": true, "/d/remote2": false, "/d/mnt": false, "/d": false} {
		equal(t, "IsReserved of "+path, Dir("/d").IsReserved(path), want)
	}
	equal(t, "Within the root", Within("/a", "/"), true)
}

func TestRemoteDir(t *testing.T) {
	dir := Dir("/a b/100%?")
	equal(t, "the default remote's directory", RemoteDir(dir.DefaultRemote()), dir.Path("remote"))
	equal(t, "a bucket's directory", RemoteDir("s3://bucket/prefix"), "")
}

func TestLockAdmitsOneHolder(t *testing.T) {
	dir := newDir(t)
	first, err := dir.Lock()
	must(t, err)
	must(t, dir.CheckOwner())
	if _, err := dir.Lock(); !errors.Is(err, ErrLocked) {
		t.Errorf("a second Lock returns %v", err)
	}
	must(t, first.Close())
	second, err := dir.Lock()
	must(t, err)
	must(t, second.Close())
}

func TestCacheSizeIgnoresAPartlyWrittenFile(t *testing.T) {
	dir := newDir(t)
	must(t, dir.SetCacheSize(1000))
	if size, ok := dir.CacheSize(); size != 1000 || !ok {
		t.Errorf("CacheSize returns %d, %v", size, ok)
	}
	for _, content := range []string{"", "10", "-1\n", "ten\n"} {
		must(t, os.WriteFile(dir.Path("cache-size"), []byte(content), 0o600))
		if size, ok := dir.CacheSize(); ok {
			t.Errorf("%q is read as %d", content, size)
		}
	}
}

func TestRemoteOfAVolume(t *testing.T) {
	const url = "file:///elsewhere"
	dir := newDir(t)
	v := remote.Volume{ID: graft.NewVolumeID(), Name: "orders"}
	must(t, dir.SetRemoteOf(v, url))
	for _, idOrName := range []string{"orders", v.ID.String(), strings.ToLower(v.ID.String())} {
		equal(t, "the remote of "+idOrName, dir.RemoteOf(idOrName), url)
	}
	equal(t, "the remote of no volume", dir.RemoteOf(""), "")
	equal(t, "CreatedInOtherRemote", dir.CreatedInOtherRemote(), true)

	dir.ForgetRemoteOf(v)
	equal(t, "the forgotten remote", dir.RemoteOf("orders")+dir.RemoteOf(v.ID.String()), "")
}

func TestDefaultRemoteIsRecordedOnlyWhileAnotherIsConfigured(t *testing.T) {
	dir := newDir(t)
	must(t, dir.SetRemoteOf(remote.Volume{ID: graft.NewVolumeID(), Name: "v"}, "file:///elsewhere"))
	v := remote.Volume{ID: graft.NewVolumeID(), Name: "v"}
	must(t, dir.SetRemoteOf(v, dir.DefaultRemote()))
	equal(t, "the remote of a reused name", dir.RemoteOf("v"), "")

	must(t, dir.SetConfiguredRemote("file:///configured"))
	must(t, dir.SetRemoteOf(v, dir.DefaultRemote()))
	equal(t, "the remote", dir.RemoteOf("v"), dir.DefaultRemote())
}

func TestConfiguredRemote(t *testing.T) {
	dir := newDir(t)
	for _, want := range []string{"", "file:///one", "file:///two", ""} {
		must(t, dir.SetConfiguredRemote(want))
		got, err := dir.ConfiguredRemote()
		must(t, err)
		equal(t, "the configured remote", got, want)
	}
	must(t, os.WriteFile(dir.Path("remote-url"), nil, 0o600))
	if _, err := dir.ConfiguredRemote(); err == nil {
		t.Error("an empty file is no error, so commands would use the default remote")
	}
}
