package objstore

import (
	"bytes"
	"context"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"graft"
	"graft/remote"
)

func TestDirShowsProgressOnlyWhereItIsSlow(t *testing.T) {
	for name, c := range map[string]struct {
		bytesPerSecond int64
		reports        int
	}{"slow": {64 << 10, 16}, "fast": {100 << 20, 1}} {
		t.Run(name, func(t *testing.T) {
			root := t.TempDir()
			synctest.Test(t, func(t *testing.T) {
				s := must(OpenDir(root)).(*dirStore)
				synced := map[string]int64{}
				s.sync = func(file *os.File) error {
					if info := must(file.Stat()); !info.IsDir() {
						time.Sleep(time.Duration((info.Size() - synced[file.Name()]) * int64(time.Second) / c.bytesPerSecond))
						synced[file.Name()] = info.Size()
					}
					return nil
				}
				reports := 0
				data := bytes.Repeat([]byte("seven b"), 150_000)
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

func TestADirCallMayWaitBehindSlowOnes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := &fsTimeout{base: dirTimeout}
		callTaking := func(size int, took time.Duration) error {
			return d.run(t.Context(), size, func(context.Context) error { time.Sleep(took); return nil })
		}
		var calls sync.WaitGroup
		calls.Go(func() { want(t, callTaking(0, time.Minute), nil) })
		calls.Go(func() { want(t, callTaking(0, 90*time.Second), graft.ErrUnavailable) })
		for range 10 {
			want(t, callTaking(1, 5*time.Second), nil)
		}
		calls.Wait()
		time.Sleep(time.Minute)
	})
}
