package client

import (
	"context"
	"encoding/json"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"graft"
	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/remote"
	"graft/remote/dial"
	"graft/remote/transfer"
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

func wantErrorText(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("the error is %v, want one with %q", err, part)
	}
}

func newDir(t *testing.T) datadir.Dir {
	t.Helper()
	dir, err := datadir.Resolve(t.TempDir())
	must(t, err)
	return dir
}

// newRemote returns the URL of an empty directory remote.
func newRemote(t *testing.T) string {
	t.Helper()
	url, err := dial.Normalize(t.TempDir())
	must(t, err)
	return url
}

// newClient returns the Client of one command. url is its --remote, and may be empty.
func newClient(t *testing.T, dir datadir.Dir, url string) *Client {
	t.Helper()
	c, err := New(Options{DataDir: string(dir), Remote: url})
	must(t, err)
	t.Cleanup(func() { c.Close(context.Background()) })
	return c
}

func openVolume(t *testing.T, c *Client, arg string) *Volume {
	t.Helper()
	v, err := c.Open(t.Context(), arg)
	must(t, err)
	return v
}

func importText(t *testing.T, c *Client, name, text string) (Imported, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	src, err := transfer.OpenSource(t.Context(), path)
	must(t, err)
	return c.Import(t.Context(), name, src, true)
}

// createVolume has another client create a volume, with one commit for each text.
func createVolume(t *testing.T, url, name string, texts ...string) remote.Volume {
	t.Helper()
	// An import needs a daemon to try to cache in. This one declines.
	c := newClient(t, newFakeDaemon(t).dir, url)
	v, err := c.Create(t.Context(), name)
	must(t, err)
	for _, text := range texts {
		_, err := importText(t, c, name, text)
		must(t, err)
	}
	return v
}

func exportText(t *testing.T, v *Volume, at graft.Point) (string, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	target, err := transfer.NewTarget(path, false)
	must(t, err)
	defer target.Close()
	if _, err := v.Export(t.Context(), at, target); err != nil {
		return "", err
	}
	text, err := os.ReadFile(path)
	return string(text), err
}

// captureStderr redirects os.Stderr until the test ends. The function that it returns
// gives all that has been written so far.
func captureStderr(t *testing.T) func() string {
	t.Helper()
	file, err := os.Create(filepath.Join(t.TempDir(), "stderr"))
	must(t, err)
	original := os.Stderr
	os.Stderr = file
	t.Cleanup(func() {
		os.Stderr = original
		file.Close()
	})
	return func() string {
		text, err := os.ReadFile(file.Name())
		must(t, err)
		return string(text)
	}
}

// A fakeDaemon serves the control socket of a new data directory. It has at most one
// volume. It answers Find, Statuses and Forget, and the methods that a test adds before
// its client connects.
type fakeDaemon struct {
	dir datadir.Dir

	// mu guards the fields below.
	mu       sync.Mutex
	handlers control.Handlers
	local    *control.LocalVolume
	status   control.Status
	// requests has the requests that have arrived, by method.
	requests map[string][]json.RawMessage
}

func newFakeDaemon(t *testing.T) *fakeDaemon {
	t.Helper()
	d := &fakeDaemon{dir: newDir(t), handlers: control.Handlers{}, requests: map[string][]json.RawMessage{}}
	must(t, os.Mkdir(d.dir.Path("index"), 0o700))
	handle(d, control.Find, d.findLocked)
	handle(d, control.Statuses, func(*control.Ref) ([]control.Status, error) {
		if d.local == nil {
			return nil, nil
		}
		return []control.Status{d.status}, nil
	})
	answer(d, control.Forget, control.None{}, nil)

	listener, err := control.Listen(d.dir)
	must(t, err)
	var running sync.WaitGroup
	running.Go(func() {
		for {
			socket, err := listener.AcceptUnix()
			if err != nil {
				return
			}
			running.Go(func() { d.serve(socket) })
		}
	})
	t.Cleanup(func() {
		listener.Close()
		running.Wait()
	})
	return d
}

func (d *fakeDaemon) serve(socket *net.UnixConn) {
	defer socket.Close()
	d.mu.Lock()
	handlers := maps.Clone(d.handlers)
	d.mu.Unlock()
	control.Serve(context.Background(), socket, handlers)
}

// setVolume gives the daemon its volume. The status supplies the volume's mount point
// and unpushed commits.
func (d *fakeDaemon) setVolume(v remote.Volume, url string, status control.Status) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.local = &control.LocalVolume{
		Ref: control.Ref{ID: v.ID}, Name: v.Name, Endpoint: control.Endpoint{URL: url},
		Mountpoint: status.Mountpoint, Unpushed: status.UnpushedCommits,
	}
	d.status = status
	d.status.Volume = v.ID
	d.status.Name = v.Name
}

// markImported turns the daemon's volume into a copy that only caches an import.
func (d *fakeDaemon) markImported() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.local.Imported = true
}

func (d *fakeDaemon) findLocked(q control.Query) (*control.LocalVolume, error) {
	if d.local == nil || d.local.Imported && !q.Imported {
		return nil, nil
	}
	found := *d.local
	found.ByPath = !slices.Contains([]string{found.Name, found.Ref.ID.String()}, q.IDOrName)
	if found.ByPath && q.Path != found.Mountpoint {
		return nil, nil
	}
	return &found, nil
}

// handle makes the daemon record each request to a method, and call serve with mu held.
func handle[Request, Response any](d *fakeDaemon, m control.Method[Request, Response], serve func(Request) (Response, error)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	m.Handle(d.handlers, func(_ context.Context, _ *control.Session, req Request) (Response, error) {
		d.mu.Lock()
		defer d.mu.Unlock()
		encoded, _ := json.Marshal(req) // it has just been decoded
		d.requests[string(m)] = append(d.requests[string(m)], encoded)
		return serve(req)
	})
}

// answer makes the daemon give a fixed answer to a method.
func answer[Request, Response any](d *fakeDaemon, m control.Method[Request, Response], res Response, err error) {
	handle(d, m, func(Request) (Response, error) { return res, err })
}

// requestsTo returns the requests that a method has received.
func requestsTo[Request, Response any](t *testing.T, d *fakeDaemon, m control.Method[Request, Response]) []Request {
	t.Helper()
	d.mu.Lock()
	defer d.mu.Unlock()
	requests := make([]Request, len(d.requests[string(m)]))
	for i, encoded := range d.requests[string(m)] {
		must(t, json.Unmarshal(encoded, &requests[i]))
	}
	return requests
}

// onlyRequestTo returns a method's request, and fails unless there was exactly one.
func onlyRequestTo[Request, Response any](t *testing.T, d *fakeDaemon, m control.Method[Request, Response]) Request {
	t.Helper()
	requests := requestsTo(t, d, m)
	if len(requests) != 1 {
		t.Fatalf("%s was called %d times, want once", m, len(requests))
	}
	return requests[0]
}
