package objstore

import (
	"io"
	"sync"
)

// A revocableReader reads the caller's bytes until revoke is called. It is needed where
// reading may go on after the store's method has returned, when the caller is free to
// reuse the bytes. net/http does that if the response comes before the request's body
// is sent, and so does a write to a file that has timed out.
type revocableReader struct {
	mu      sync.Mutex // guards the fields below
	data    []byte
	revoked bool
}

func (r *revocableReader) Read(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case len(r.data) == 0:
		return 0, io.EOF
	case r.revoked:
		return 0, io.ErrClosedPipe
	}
	n := copy(p, r.data)
	r.data = r.data[n:]
	return n, nil
}

func (r *revocableReader) revoke() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.revoked = true
}
