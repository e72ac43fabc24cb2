// Package control is the protocol between a command and its daemon: lines of
// JSON on a Unix socket that only its owner can open.
//
// The daemon speaks first, and does not exit by itself while a connection that
// it has greeted is open. A command sends nothing before that greeting, so no
// request is lost to a daemon that is just leaving. Calls run one at a time.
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

// revision changes when requests or replies gain fields that an older daemon
// would pass over in silence.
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
	// Cancel gives up the call in flight, which still gets its reply.
	Cancel bool `json:",omitempty"`
}

// A reply with Progress or a Warning is followed by another.
type reply struct {
	Progress *[2]int64       `json:",omitempty"`
	Warning  string          `json:",omitempty"`
	Body     json.RawMessage `json:",omitempty"`
	Error    *wireError      `json:",omitempty"`
}

// ErrStopping is a call that ended because the daemon was told to stop.
var ErrStopping = errors.New("the daemon was stopped")

var kinds = []error{
	ErrStopping, context.Canceled,
	graft.ErrInvalid, graft.ErrNotFound, graft.ErrExists, graft.ErrDeleted, graft.ErrConflict, graft.ErrDiverged,
	graft.ErrGone, graft.ErrDenied, graft.ErrUnavailable, graft.ErrDamaged, graft.ErrUnsupported, graft.ErrTooLarge,
}

// A wireError keeps an error's text, and its kinds by their texts.
type wireError struct {
	Text  string
	Kinds []string
}

func toWire(err error) *wireError {
	if err == nil {
		return nil
	}
	w := &wireError{Text: err.Error()}
	for _, kind := range kinds {
		if errors.Is(err, kind) {
			w.Kinds = append(w.Kinds, kind.Error())
		}
	}
	return w
}

func (w *wireError) Error() string { return w.Text }

func (w *wireError) Is(target error) bool { return slices.Contains(w.Kinds, target.Error()) }

const socketName = "daemon.sock"

// atSocket calls use with the address of dir's socket. An address holds about
// a hundred bytes, so a long one goes by way of a descriptor of the directory.
func atSocket(dir datadir.Dir, use func(*net.UnixAddr) error) error {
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
