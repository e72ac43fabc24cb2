package remotetest

import (
	"bytes"
	"errors"
	"math"
	"sync/atomic"
	"testing"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
)

func testPages(t *testing.T, a, b remote.Remote) {
	v := NewVolume(t, a, "")
	v.Via(b).Check()
	v.Write(Fill(0, 300, 1))
	first := v.Via(b)
	v.Write(Content{3: 2, 4: 2, 299: 3, 1000: 4})
	v.Resize(v.Head.Length, pageset.Range(100, 500))
	v.Via(b).Check()
	first.Check()
	g := v.Via(b).CheckGraft(first)
	Equal(t, g.Changed.Contains(5), false)

	wanted := roaring.BitmapOf(3, 150, 1000, 5000)
	got, err := v.Via(b).Read(wanted)
	Must(t, err)
	SamePages(t, got, roaring.BitmapOf(3, 1000))
	SamePages(t, wanted, roaring.BitmapOf(3, 150, 1000, 5000))

	downloaded, err := b.ReadPages(t.Context(), v.Head, roaring.BitmapOf(50), func(remote.Page) error { return nil })
	if err != nil || downloaded < graft.PageSize/2 || downloaded > 64<<10 {
		t.Fatalf("one random page took %d bytes, %v", downloaded, err)
	}

	stop := errors.New("stop")
	calls := 0
	_, err = b.ReadPages(t.Context(), first.Head, pageset.Range(0, 300), func(remote.Page) error {
		calls++
		return stop
	})
	Fails(t, err, stop)
	Equal(t, calls, 1)
	v.Verify()
}

func testBadPages(t *testing.T, a, _ remote.Remote) {
	v := NewVolume(t, a, "")
	write := func(last error, pages ...remote.Page) error {
		_, err := a.WritePages(t.Context(), v.ID(), func(yield func(remote.Page, error) bool) {
			for _, page := range pages {
				if !yield(page, nil) {
					return
				}
			}
			if last != nil {
				yield(remote.Page{}, last)
			}
		})
		return err
	}
	one := remote.Page{Index: 1, Data: PageData(1, 1)}
	two := remote.Page{Index: 2, Data: PageData(2, 1)}
	Fails(t, write(nil, one, one), graft.ErrInvalid)
	Fails(t, write(nil, two, one), graft.ErrInvalid)
	Fails(t, write(nil, remote.Page{Data: make([]byte, 100)}), graft.ErrInvalid)
	unreadable := errors.New("the disk failed")
	Fails(t, write(unreadable, one), unreadable)
	v.Write(Content{})
	v.Write(Content{1: 1})
	v.Check()
}

func testUploadProgress(t *testing.T, a, _ remote.Remote) {
	v := NewVolume(t, a, "")
	content := Fill(0, 1100, 2)
	content[5000] = 1
	var moved atomic.Int64
	segments, err := a.WritePages(remote.WithMeter(t.Context(), func(bytes int64) { moved.Add(bytes) }), v.ID(), content.Pages())
	Must(t, err)
	Equal(t, moved.Load(), int64(len(content))*graft.PageSize)
	held := roaring.New()
	for _, segment := range segments {
		held.Or(segment.Pages)
	}
	SamePages(t, held, content.Set())
}

func testUploadAgain(t *testing.T, a, b remote.Remote) {
	req := NewVolume(t, a, "").Prepare(Fill(0, 2, 1))
	_, err := b.Collect(t.Context(), remote.CollectRequest{}, nil)
	Must(t, err)
	_, err = a.Commit(t.Context(), req)
	Fails(t, err, graft.ErrUnavailable)
	Fails(t, err, remote.ErrUploadAgain)
}

func testSparse(t *testing.T, a, b remote.Remote) {
	v := NewVolume(t, a, "")
	v.Write(Content{0: 1, 1 << 28: 1, math.MaxUint32: 1})
	Equal(t, v.Head.Length, graft.MaxLength)
	full := v.Via(b)
	full.Check()
	v.Resize(graft.MaxLength, pageset.Range(1, pageset.End))
	SamePages(t, v.Via(b).CheckGraft(full).Changed, roaring.BitmapOf(1<<28, math.MaxUint32))
	v.Via(b).Check()
}

func testShrinkThenGrow(t *testing.T, a, b remote.Remote) {
	v := NewVolume(t, a, "")
	v.Write(Fill(0, 10, 1))
	before := v.Head
	v.Resize(2*graft.PageSize+2048, nil)
	v.Resize(10*graft.PageSize, nil)

	g, err := b.PullGraft(t.Context(), remote.PullRequest{From: before})
	Must(t, err)
	SamePages(t, g.Changed, pageset.Range(2, 10))
	SamePages(t, g.Data, roaring.BitmapOf(2))
	got := make([]byte, 10*graft.PageSize)
	_, err = b.ReadPages(t.Context(), g.To, pageset.Range(0, 10), func(p remote.Page) error {
		copy(got[p.Index.Offset():], p.Data)
		return nil
	})
	Must(t, err)
	want := bytes.Join([][]byte{PageData(0, 1), PageData(1, 1), PageData(2, 1)[:2048], make([]byte, 7*graft.PageSize+2048)}, nil)
	Equal(t, bytes.Equal(got, want), true)

	// Uploaded pages that are beyond the commit's length become holes too.
	v = NewVolume(t, a, "")
	req := v.Prepare(Fill(0, 4, 1))
	req.Length = graft.PageSize
	v.Apply(req, Fill(0, 4, 1))
	v.Resize(4*graft.PageSize, nil)
	v.Via(b).Check()
}

func testLostPages(t *testing.T, a, b remote.Remote) {
	v := NewVolume(t, a, "")
	req := v.Prepare(Content{0: 1, 3: 1})
	req.Lost = roaring.BitmapOf(1)
	v.Apply(req, Content{0: 1, 3: 1})
	v.Checkpoint(1)
	g, err := b.PullGraft(t.Context(), remote.PullRequest{From: graft.Snapshot{Volume: v.ID()}})
	Must(t, err)
	SamePages(t, g.Data, roaring.BitmapOf(0, 1, 3))
	got, err := v.Via(b).Read(pageset.Range(0, 4))
	Fails(t, err, graft.ErrGone)
	SamePages(t, got, roaring.BitmapOf(0, 3))
	v.Write(Content{1: 2})
	v.Via(b).Check()
	v.Verify()
}
