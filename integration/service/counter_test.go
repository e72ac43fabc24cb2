package service

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"sync"
	"testing"

	"graft"
	h "graft/integration/harness"
	"graft/internal/objstore/s3test"
	"graft/remote/lite"
)

// The counter is written at both ends of a two-page file, so that a mix of two commits
// is detected.
const counterWidth = 10

func counterFile(count int) []byte {
	return fmt.Appendf(nil, "%0*d%*s%0*d", counterWidth, count, h.Page, "", counterWidth, count)
}

func parseCounter(file []byte) (int, error) {
	if len(file) == 0 {
		return 0, nil
	}
	count, err := strconv.Atoi(string(file[:min(len(file), counterWidth)]))
	return count, errors.Join(err, h.Diff(file, counterFile(count)))
}

func readCounter(r io.ReaderAt, size int64) (int, error) {
	file := make([]byte, size)
	if _, err := r.ReadAt(file, 0); err != nil {
		return 0, err
	}
	return parseCounter(file)
}

func incrementCounter(tx *lite.Tx) error {
	count, err := readCounter(tx, tx.Size())
	if err == nil {
		_, err = tx.WriteAt(counterFile(count+1), 0)
	}
	return err
}

func openLite(t *testing.T, url string) *lite.Client {
	t.Helper()
	keys := new(s3test.Server).Credentials()
	client, err := lite.Open(url, lite.WithKeys(keys.AccessKey, keys.SecretKey, ""))
	h.Must(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// checkCounter fails unless the volume has exactly one commit for each step.
func checkCounter(ctx context.Context, client *lite.Client, name string, steps int) error {
	volume, err := client.Volume(ctx, name)
	if err != nil {
		return err
	}
	head, err := volume.Reader(ctx, graft.Point{})
	if err != nil {
		return err
	}
	count, err := readCounter(head, head.Size())
	if err == nil && (count != steps || int(head.Snapshot().LSN) != steps) {
		err = fmt.Errorf("%s counts %d at commit %d, after %d steps", name, count, head.Snapshot().LSN, steps)
	}
	return err
}

func TestEightLiteWritersLoseNoStepWhileAMountFollows(t *testing.T) {
	t.Parallel()
	const writers = 8
	steps := h.Scale(4, 100)
	h.EachRemote(t, func(t *testing.T, remote *h.Remote) {
		follower := h.NewMount(t, remote, "--poll", "20ms")
		var running sync.WaitGroup
		for range writers {
			volume, err := openLite(t, remote.URL).Volume(t.Context(), follower.Volume)
			h.Must(t, err)
			running.Go(func() {
				for range steps {
					if _, err := volume.Update(t.Context(), incrementCounter); err != nil {
						t.Error(err)
					}
				}
			})
		}
		defer running.Wait()
		for seen := 0; seen < writers*steps; {
			h.Eventually(t, func() error {
				count, err := parseCounter(h.ReadFile(t, follower.File))
				h.Must(t, err)
				if count < seen {
					t.Fatalf("the mount went back from %d to %d", seen, count)
				}
				if count == seen {
					return fmt.Errorf("the mount stays at %d", seen)
				}
				seen = count
				return nil
			})
		}
		running.Wait()
		h.Must(t, checkCounter(t.Context(), openLite(t, remote.URL), follower.Volume, writers*steps))
	})
}

func wantOneLineWith(t *testing.T, text string, words ...string) {
	t.Helper()
	h.Mentions(t, text, words...)
	if strings.Contains(text, "\n") {
		t.Errorf("more than one line: %s", text)
	}
}
