package transfer

import (
	"context"
	"errors"
	"fmt"

	"github.com/RoaringBitmap/roaring/v2"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
)

// A Change is a commit that is ready to be made, and that gives a volume all of
// its content. It can be sent to the daemon.
type Change struct {
	Base   graft.Snapshot
	ID     graft.CommitID
	Client remote.ClientID

	// Restore is the commit that has the content. Either it or Upload is set.
	Restore *graft.Snapshot
	Upload  *Upload
}

// An Upload is a file's content as a change to a base. Its sets are encoded.
type Upload struct {
	Length    int64
	FirstPage []byte
	Segments  []uploadedSegment
	// Data are the pages that are no holes, and Unchanged those of them that the
	// base has too. Holes are the base's pages that are not in Data.
	Data, Unchanged, Holes []byte
}

type uploadedSegment struct {
	ID     remote.SegmentID
	Frames []byte
}

// Restore returns the change that gives base's volume the content of old.
func Restore(base, old graft.Snapshot, client remote.ClientID) Change {
	return Change{Base: base, ID: graft.NewCommitID(), Client: client, Restore: &old}
}

// FirstPage returns page 0 of the content.
func (c Change) FirstPage(ctx context.Context, r remote.Remote) ([]byte, error) {
	if c.Upload != nil {
		return c.Upload.FirstPage, nil
	}
	b := &batch{indexes: []uint32{0}, data: make([]byte, graft.PageSize)}
	return b.data, b.fetch(ctx, r, *c.Restore, roaring.BitmapOf(0), func(_ int, page []byte) { copy(b.data, page) })
}

// Commit makes the change on head, which is its base or a later commit.
func (c Change) Commit(ctx context.Context, r remote.Remote, head graft.Snapshot) (graft.Snapshot, error) {
	commit := func() (graft.Snapshot, error) {
		return r.Restore(ctx, remote.RestoreRequest{Base: head, To: c.Restore.LSN, ID: c.ID, Client: c.Client})
	}
	if c.Upload != nil {
		req, err := c.importRequest(ctx, r, head)
		if err != nil {
			return graft.Snapshot{}, err
		}
		commit = func() (graft.Snapshot, error) { return r.Commit(ctx, req) }
	}
	made, err := Insist(ctx, commit)
	if errors.Is(err, graft.ErrUnavailable) || err != nil && ctx.Err() != nil {
		// An interruption loses its kind, so that all of this is shown.
		err = fmt.Errorf("%w: the commit may or may not have landed (%s); `graft log` tells", graft.ErrUnavailable, err.Error())
	}
	return made, err
}

// importRequest also undoes what the commits after the base have changed.
func (c Change) importRequest(ctx context.Context, r remote.Remote, head graft.Snapshot) (req remote.CommitRequest, err error) {
	req = remote.CommitRequest{Base: head, ID: c.ID, Client: c.Client, Kind: remote.KindImport, Length: c.Upload.Length}
	for _, s := range c.Upload.Segments {
		req.Segments = append(req.Segments, remote.Segment{ID: s.ID, Frames: s.Frames})
	}
	if req.Holes, err = pageset.Decode(c.Upload.Holes); err != nil || head == c.Base {
		return req, err
	}
	data, dataErr := pageset.Decode(c.Upload.Data)
	unchanged, unchangedErr := pageset.Decode(c.Upload.Unchanged)
	since, err := Insist(ctx, func() (remote.Graft, error) { return r.PullGraft(ctx, remote.PullRequest{From: c.Base, To: head.LSN}) })
	if err := errors.Join(dataErr, unchangedErr, err); err != nil {
		return req, err
	}
	req.Holes.Or(pageset.Within(roaring.AndNot(since.Data, data), 0, pageset.Count(req.Length)))

	im := &importer{remote: r, base: c.Base}
	for pages := range pageset.Batches(roaring.And(since.Changed, unchanged), batchPages) {
		b := &batch{indexes: pages.ToArray(), data: make([]byte, pages.GetCardinality()*graft.PageSize)}
		if err := b.fetch(ctx, r, c.Base, pages, func(i int, page []byte) { copy(b.page(i), page) }); err != nil {
			return req, err
		}
		segments, err := im.write(ctx, b, pages)
		if err != nil {
			return req, err
		}
		req.Segments = append(req.Segments, segments...)
	}
	return req, nil
}
