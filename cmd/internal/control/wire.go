// Package control is the protocol between a command and its daemon: lines of
// JSON on a Unix socket that only its owner can open.
//
// The daemon sends a greeting first. From then on, it does not exit for being idle
// until that connection closes. A command sends nothing before the greeting, so it
// never sends a request to a daemon that is about to exit. The calls of one
// connection run one at a time.
//
// The package also starts and stops the daemon, and holds the few checks and messages
// that the command and the daemon must share.
package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"slices"

	"graft"
	"graft/cmd/internal/datadir"
)

// protocol changes when a command and an older daemon would misunderstand each
// other. The greeting and Stop never change.
const protocol = 1

// revision rises when a request or a reply gains a field that a command relies on,
// and that an older daemon would silently ignore or omit. It is one number for all such
// fields: until an older daemon is restarted, every caller of CheckRevision treats it
// as too old. A field that is only printed needs no new revision; with an older
// daemon it is printed as zero.
const revision = 1

type greeting struct {
	Protocol int
	Revision int
	PID      int
	// Error is why the daemon could not start.
	Error *wireError `json:",omitempty"`
}

type request struct {
	Method string          `json:",omitempty"`
	Body   json.RawMessage `json:",omitempty"`
	// Cancel cancels the call in progress. That call still gets its reply.
	Cancel bool `json:",omitempty"`
}

// A call gets any number of replies with Progress or a Warning, and then a final reply
// with a Body or an Error.
type reply struct {
	Progress *[2]int64       `json:",omitempty"`
	Warning  string          `json:",omitempty"`
	Body     json.RawMessage `json:",omitempty"`
	Error    *wireError      `json:",omitempty"`
}

// ErrStopping means that a call ended because the daemon was told to stop.
var ErrStopping = errors.New("the daemon was stopped")

// errorKinds are the errors that errors.Is still recognizes after an error has crossed
// the socket. Their texts are part of the protocol.
var errorKinds = []error{
	ErrStopping, context.Canceled,
	graft.ErrInvalid, graft.ErrNotFound, graft.ErrExists, graft.ErrDeleted, graft.ErrConflict, graft.ErrDiverged,
	graft.ErrGone, graft.ErrDenied, graft.ErrUnavailable, graft.ErrDamaged, graft.ErrUnsupported, graft.ErrTooLarge,
}

// A wireError is an error as it is sent: its text, and the text of each of the
// errorKinds that it wraps.
type wireError struct {
	Text  string
	Kinds []string
}

func toWire(err error) *wireError {
	if err == nil {
		return nil
	}
	w := &wireError{Text: err.Error()}
	for _, kind := range errorKinds {
		if errors.Is(err, kind) {
			w.Kinds = append(w.Kinds, kind.Error())
		}
	}
	return w
}

func (w *wireError) Error() string { return w.Text }

func (w *wireError) Is(target error) bool { return slices.Contains(w.Kinds, target.Error()) }

const socketName = "daemon.sock"

// withSocketAddr calls use with the address of dir's socket. A socket address is limited
// to about 100 bytes, so a longer path is replaced by one through /proc/self/fd.
func withSocketAddr(dir datadir.Dir, use func(*net.UnixAddr) error) error {
	path := dir.Path(socketName)
	if len(path) > 100 && runtime.GOOS == "linux" {
		f, err := os.Open(string(dir))
		if err != nil {
			return err
		}
		defer f.Close()
		path = fmt.Sprintf("/proc/self/fd/%d/%s", f.Fd(), socketName)
	}
	return use(&net.UnixAddr{Net: "unix", Name: path})
}
