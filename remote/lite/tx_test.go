package lite

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"testing"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/remote"
	"graft/server"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func want(t *testing.T, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got error %v, want %v", err, kind)
	}
}

func newVolume(t *testing.T) *Volume {
	client := &Client{remote: must(server.New(memstore.New(), server.Options{}))}
	t.Cleanup(func() { _ = client.Close() })
	return must(client.Create(t.Context(), "v"))
}

func wantBytes(t *testing.T, r io.ReaderAt, model []byte, offset, size int) {
	t.Helper()
	got := bytes.Repeat([]byte{0xee}, size)
	expected := model[min(offset, len(model)):min(offset+size, len(model))]
	n, err := r.ReadAt(got, int64(offset))
	if !bytes.Equal(got[:n], expected) || (n < size) != errors.Is(err, io.EOF) || n == size && err != nil {
		t.Fatalf("%d bytes at %d of %d: got %d that differ, %v", size, offset, len(model), n, err)
	}
}

func TestTransactionsBehaveAsAFile(t *testing.T) {
	const span = 24 * graft.PageSize
	volume := newVolume(t)
	random := rand.New(rand.NewPCG(1, 2))
	position := func(limit int) int {
		if n := random.IntN(limit); n%3 > 0 {
			return n
		}
		return random.IntN(limit/graft.PageSize) * graft.PageSize
	}
	var model []byte
	resize := func(length int) { model = append(model, make([]byte, max(0, length-len(model)))...)[:length] }
	for range 150 {
		before := must(volume.Reader(t.Context(), graft.Point{}))
		old := bytes.Clone(model)
		tx := must(volume.Begin(t.Context()))
		for range random.IntN(6) {
			if offset := position(span); random.IntN(3) == 0 {
				want(t, tx.Truncate(int64(offset)), nil)
				resize(offset)
			} else {
				data := bytes.Repeat([]byte{byte(random.IntN(5))}, max(1, position(span/3)))
				must(tx.WriteAt(data, int64(offset)))
				resize(max(len(model), offset+len(data)))
				copy(model[offset:], data)
			}
			wantBytes(t, tx, model, position(span), position(span))
		}
		must(tx.Commit(t.Context()))
		wantBytes(t, must(volume.Reader(t.Context(), graft.Point{})), model, 0, 2*span)
		wantBytes(t, before, old, position(span), position(span))
	}
}

func TestTheEdgesOfAVolume(t *testing.T) {
	volume := newVolume(t)
	tx := must(volume.Begin(t.Context()))
	_, err := tx.WriteAt([]byte("xy"), graft.MaxLength-1)
	want(t, err, graft.ErrTooLarge)
	want(t, tx.Truncate(-1), graft.ErrInvalid)
	must(tx.WriteAt([]byte("x"), graft.MaxLength-1))
	want(t, tx.Truncate(graft.MaxLength), nil)
	must(tx.Commit(t.Context()))
	want(t, tx.Truncate(0), graft.ErrInvalid)

	last := make([]byte, 3)
	if n, err := must(volume.Reader(t.Context(), graft.Point{})).ReadAt(last, graft.MaxLength-2); string(last[:n]) != "\x00x" || !errors.Is(err, io.EOF) {
		t.Errorf("%q, %v", last[:n], err)
	}
	if unchanged := must(must(volume.Begin(t.Context())).Commit(t.Context())); unchanged.LSN != 1 {
		t.Errorf("a transaction with no change made commit %d", unchanged.LSN)
	}
}

// A lossyRemote makes each commit, but returns the next of errs in place of the
// response.
type lossyRemote struct {
	remote.Remote
	errs []error
}

func (r *lossyRemote) Commit(ctx context.Context, req remote.CommitRequest) (graft.Snapshot, error) {
	snapshot, err := r.Remote.Commit(ctx, req)
	if len(r.errs) > 0 {
		snapshot = graft.Snapshot{}
		err = r.errs[0]
		r.errs = r.errs[1:]
	}
	return snapshot, err
}

func appendByte(tx *Tx) error {
	_, err := tx.WriteAt([]byte{1}, tx.Size())
	return err
}

func TestALostResponseCausesNeitherAConflictNorASecondCommit(t *testing.T) {
	volume := newVolume(t)
	ctx := t.Context()
	volume.client.remote = &lossyRemote{volume.client.remote, []error{graft.ErrUnavailable, graft.ErrDenied}}
	tx := must(volume.Begin(ctx))
	want(t, appendByte(tx), nil)
	_, err := tx.Commit(ctx)
	want(t, err, graft.ErrDenied)

	must(volume.Update(ctx, appendByte))
	must(volume.Update(ctx, appendByte))
	must(volume.client.remote.Checkpoint(ctx, volume.ID(), graft.Point{}))
	must(volume.client.remote.Collect(ctx, remote.CollectRequest{}, nil))
	retried := must(tx.Commit(ctx))
	head := must(volume.Reader(ctx, graft.Point{}))
	if retried.LSN != 1 || head.Size() != 3 {
		t.Errorf("the retry returned %+v, and the head is %+v", retried, head.Snapshot())
	}
}

func TestUpdateReplaysOnlyOnANewerCommit(t *testing.T) {
	volume := newVolume(t)
	runs := 0
	snapshot := must(volume.Update(t.Context(), func(tx *Tx) error {
		runs++
		if runs < 3 {
			must(volume.Update(t.Context(), appendByte))
		}
		if runs == 2 {
			return graft.ErrGone
		}
		return appendByte(tx)
	}))
	if runs != 3 || snapshot.Length != 3 {
		t.Errorf("%d runs made %+v", runs, snapshot)
	}
	_, err := volume.Update(t.Context(), func(tx *Tx) error { return errors.Join(appendByte(tx), graft.ErrGone) })
	want(t, err, graft.ErrGone)
	if must(volume.Reader(t.Context(), graft.Point{})).Snapshot() != snapshot {
		t.Error("a change that failed was committed")
	}
}
