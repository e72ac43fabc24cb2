//go:build linux

package inotify

import (
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestWriteThroughAnotherDescriptorIsReported(t *testing.T) {
	path := filepath.Join(t.TempDir(), "wal")
	f, err := os.Create(path)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	for range 2 { // a watch that has fired can be set again
		written := make(chan struct{})
		if !OnNextWrite(f, func() { close(written) }) {
			t.Fatal("this user has no inotify instance left")
		}
		if err := os.WriteFile(path, []byte("frame"), 0o600); err != nil {
			t.Fatal(err)
		}
		select {
		case <-written:
		case <-time.After(time.Minute):
			t.Fatal("the write was not reported")
		}
	}
}
