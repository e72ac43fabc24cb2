package objstore

import (
	"bytes"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"graft/internal/remote"
)

func TestDirShowsProgressOnlyWhereItIsSlow(t *testing.T) {
	for name, c := range map[string]struct {
		bytesPerSecond int64
		reports        int
	}{"slow": {64 << 10, 16}, "fast": {100 << 20, 1}} {
		t.Run(name, func(t *testing.T) {
			root := t.TempDir()
			synctest.Test(t, func(t *testing.T) {
				s, synced := must(OpenDir(root)).(*dirStore), map[string]int64{}
				s.sync = func(file *os.File) error {
					if info := must(file.Stat()); !info.IsDir() {
						time.Sleep(time.Duration((info.Size() - synced[file.Name()]) * int64(time.Second) / c.bytesPerSecond))
						synced[file.Name()] = info.Size()
					}
					return nil
				}
				reports, data := 0, bytes.Repeat([]byte("seven b"), 150_000)
				ctx := remote.WithMeter(t.Context(), func(int64) { reports++ })
				for _, key := range []string{"a", "b"} {
					want(t, s.Create(ctx, key, data), nil)
					if !bytes.Equal(must(s.Get(ctx, key)), data) {
						t.Errorf("%s has other bytes", key)
					}
				}
				if reports != c.reports {
					t.Errorf("%d reports, want %d", reports, c.reports)
				}
			})
		})
	}
}
