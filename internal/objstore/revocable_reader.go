package objstore

import (
	"io"
	"sync"
)

// A loan lends the caller's bytes to a reader that may outlast the call, when
// the caller is using them again: net/http after an early answer, or a write to
// a file that was given up.
type loan struct {
	mu    sync.Mutex // guards the fields below
	data  []byte
	ended bool
}

func (l *loan) Read(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case len(l.data) == 0:
		return 0, io.EOF
	case l.ended:
		return 0, io.ErrClosedPipe
	}
	n := copy(p, l.data)
	l.data = l.data[n:]
	return n, nil
}

func (l *loan) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ended = true
}
