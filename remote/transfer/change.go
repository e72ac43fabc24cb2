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

// A Change is a prepared commit that replaces a volume's whole content, by an import or
// a restore. A command can send it to the daemon, so it is part of the control
// protocol.
type Change struct {
	Base   graft.Snapshot
	ID     graft.CommitID
	Client remote.ClientID

	// Restore is the earlier snapshot whose content is restored. Either Restore or Upload
	// is set.
	Restore *graft.Snapshot
	Upload  *Upload
}

// An Upload describes an imported file as a difference from the Change's Base.
type Upload struct {
	Length    int64
	FirstPage []byte
	Segments  []uploadedSegment
	// These sets of pages are encoded by pageset.Encode. Data has the file's pages that
	// hold data. Unchanged has the pages of Data that are the same in the base, and so
	// were not uploaded. Holes has the pages that hold data in the base but are holes in
	// the file.
	Data, Unchanged, Holes []byte
}

type uploadedSegment struct {
	ID      remote.SegmentID
	Receipt []byte `json:"Frames"` // the name is part of the control protocol
}

// Restore returns the change that gives base's volume the content of old.
func Restore(base, old graft.Snapshot, client remote.ClientID) Change {
	return Change{Base: base, ID: graft.NewCommitID(), Client: client, Restore: &old}
}

// FirstPage returns page 0 of the new content.
func (c Change) FirstPage(ctx context.Context, r remote.Remote) ([]byte, error) {
	if c.Upload != nil {
		return c.Upload.FirstPage, nil
	}
	b := &batch{indexes: []uint32{0}, data: make([]byte, graft.PageSize)}
	return b.data, b.fetch(ctx, r, *c.Restore, roaring.BitmapOf(0), func(_ int, page []byte) { copy(b.data, page) })
}

// Commit commits the change on head, which is c.Base or a later commit. Either way the
// volume then has exactly the change's content.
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
	made, err := retryThroughOutage(ctx, commit)
	if errors.Is(err, graft.ErrUnavailable) || err != nil && ctx.Err() != nil {
		// err is included as text and not wrapped. If the result wrapped context.Canceled,
		// the command would report only an interruption and hide this warning.
		err = fmt.Errorf("%w: the commit may or may not have landed (%s); `graft log` tells", graft.ErrUnavailable, err.Error())
	}
	return made, err
}

// importRequest returns the request that commits an Upload on head. If head is later
// than c.Base, the request also undoes the commits in between. Pages that they added
// become holes. Pages that they changed, and that the import had skipped as unchanged,
// are copied from the base and uploaded now.
func (c Change) importRequest(ctx context.Context, r remote.Remote, head graft.Snapshot) (req remote.CommitRequest, err error) {
	req = remote.CommitRequest{Base: head, ID: c.ID, Client: c.Client, Kind: remote.KindImport, Length: c.Upload.Length}
	for _, s := range c.Upload.Segments {
		req.Segments = append(req.Segments, remote.Segment{ID: s.ID, Receipt: s.Receipt})
	}
	req.Holes, err = pageset.Decode(c.Upload.Holes)
	if err != nil || head == c.Base {
		return req, err
	}
	data, dataErr := pageset.Decode(c.Upload.Data)
	unchanged, unchangedErr := pageset.Decode(c.Upload.Unchanged)
	since, err := retryThroughOutage(ctx, func() (remote.Graft, error) { return r.PullGraft(ctx, remote.PullRequest{From: c.Base, To: head.LSN}) })
	if err := errors.Join(dataErr, unchangedErr, err); err != nil {
		return req, err
	}
	req.Holes.Or(pageset.Within(roaring.AndNot(since.Data, data), 0, pageset.Count(req.Length)))

	for pages := range pageset.Batches(roaring.And(since.Changed, unchanged), batchPages) {
		b := &batch{indexes: pages.ToArray(), data: make([]byte, pages.GetCardinality()*graft.PageSize)}
		if err := b.fetch(ctx, r, c.Base, pages, func(i int, page []byte) { copy(b.page(i), page) }); err != nil {
			return req, err
		}
		segments, err := b.upload(ctx, r, c.Base.Volume, pages)
		if err != nil {
			return req, err
		}
		req.Segments = append(req.Segments, segments...)
	}
	return req, nil
}
