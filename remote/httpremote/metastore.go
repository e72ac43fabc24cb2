package httpremote

import (
	"context"
	"fmt"
	"strings"

	"google.golang.org/protobuf/types/known/durationpb"

	"graft"
	"graft/internal/pageset"
	"graft/internal/transport"
	"graft/remote"
	"graft/remote/wire"
)

// decodeResponse returns err if the call failed. Otherwise it runs decode on the
// response, and fails with graft.ErrDamaged if the response is malformed.
func decodeResponse[T any](err error, decode func(*wire.Decoder) T) (value T, _ error) {
	if err != nil {
		return value, err
	}
	var d wire.Decoder
	result := decode(&d)
	if err := d.Err(graft.ErrDamaged); err != nil {
		return value, fmt.Errorf("the server's answer: %w", err)
	}
	return result, nil
}

func decodeVolume(m *wire.VolumeResponse, err error) (remote.Volume, error) {
	return decodeResponse(err, func(d *wire.Decoder) remote.Volume { return d.Volume(m.GetVolume()) })
}

func decodeSnapshot(m *wire.SnapshotResponse, err error) (graft.Snapshot, error) {
	return decodeResponse(err, func(d *wire.Decoder) graft.Snapshot { return d.Snapshot(m.GetSnapshot()) })
}

// validUTF8 replaces invalid UTF-8, which protobuf refuses to send. The server then
// rejects the name with its usual error.
func validUTF8(text string) string { return strings.ToValidUTF8(text, "\ufffd") }

func (c *client) Create(ctx context.Context, id graft.VolumeID, name string) (remote.Volume, error) {
	return decodeVolume(call(ctx, c.meta.Create, &wire.CreateRequest{Id: id[:], Name: validUTF8(name)}))
}

func (c *client) Lookup(ctx context.Context, idOrName string) (remote.Volume, error) {
	return decodeVolume(call(ctx, c.meta.Lookup, &wire.LookupRequest{IdOrName: validUTF8(idOrName)}))
}

func (c *client) List(ctx context.Context) ([]remote.Listing, error) {
	m, err := call(ctx, c.meta.List, &wire.ListRequest{})
	return decodeResponse(err, func(d *wire.Decoder) (listings []remote.Listing) {
		for _, l := range m.GetListings() {
			listings = append(listings, remote.Listing{Volume: d.Volume(l.GetVolume()), Head: d.Snapshot(l.GetHead())})
		}
		return listings
	})
}

func (c *client) Snapshot(ctx context.Context, volume graft.VolumeID, at graft.Point) (graft.Snapshot, error) {
	return decodeSnapshot(call(ctx, c.meta.Snapshot, wire.FromPoint(volume, at)))
}

func (c *client) PullGraft(ctx context.Context, req remote.PullRequest) (remote.Graft, error) {
	m, err := call(ctx, c.meta.PullGraft, &wire.PullGraftRequest{
		From: wire.FromSnapshot(req.From), To: uint64(req.To), Wait: durationpb.New(req.Wait), WithPages: req.WithPages,
	})
	return decodeResponse(err, func(d *wire.Decoder) remote.Graft {
		return remote.Graft{To: d.Snapshot(m.GetTo()), Changed: d.PageSet(m.GetChanged()), Data: d.PageSet(m.GetData()), Pages: d.Pages(m.GetPages())}
	})
}

func (c *client) PullCommits(ctx context.Context, volume graft.VolumeID, first, last graft.LSN) ([]remote.Commit, error) {
	m, err := call(ctx, c.meta.PullCommits, &wire.PullCommitsRequest{Volume: volume[:], First: uint64(first), Last: uint64(last)})
	return decodeResponse(err, func(d *wire.Decoder) (commits []remote.Commit) {
		for _, commit := range m.GetCommits() {
			commits = append(commits, d.Commit(commit))
		}
		return commits
	})
}

func (c *client) Commit(ctx context.Context, req remote.CommitRequest) (graft.Snapshot, error) {
	return decodeSnapshot(call(ctx, c.meta.Commit, &wire.CommitRequest{
		Base: wire.FromSnapshot(req.Base), Id: req.ID[:], Client: req.Client[:], Kind: wire.Commit_Kind(req.Kind),
		Length: req.Length, Segments: wire.FromSegments(req.Segments), Holes: pageset.Encode(req.Holes), Lost: pageset.Encode(req.Lost),
	}))
}

func (c *client) Successor(ctx context.Context, base graft.Snapshot, client remote.ClientID) (graft.Snapshot, error) {
	return decodeSnapshot(call(ctx, c.meta.Successor, &wire.SuccessorRequest{Base: wire.FromSnapshot(base), Client: client[:]}))
}

func (c *client) Fork(ctx context.Context, req remote.ForkRequest) (remote.Volume, graft.Snapshot, error) {
	m, err := call(ctx, c.meta.Fork, &wire.ForkRequest{
		From: wire.FromSnapshot(req.From), Id: req.ID[:], Name: validUTF8(req.Name), Client: req.Client[:], Owner: req.Owner[:],
	})
	fork, err := decodeResponse(err, func(d *wire.Decoder) remote.Listing {
		return remote.Listing{Volume: d.Volume(m.GetVolume()), Head: d.Snapshot(m.GetSnapshot())}
	})
	return fork.Volume, fork.Head, err
}

func (c *client) Restore(ctx context.Context, req remote.RestoreRequest) (graft.Snapshot, error) {
	return decodeSnapshot(call(ctx, c.meta.Restore, &wire.RestoreRequest{
		Base: wire.FromSnapshot(req.Base), To: uint64(req.To), Id: req.ID[:], Client: req.Client[:],
	}))
}

func (c *client) Delete(ctx context.Context, volume graft.VolumeID, client remote.ClientID) error {
	_, err := call(ctx, c.meta.Delete, &wire.DeleteRequest{Volume: volume[:], Client: client[:]})
	return err
}

func (c *client) Checkpoint(ctx context.Context, volume graft.VolumeID, at graft.Point) (graft.LSN, error) {
	m, err := call(ctx, c.meta.Checkpoint, wire.FromPoint(volume, at))
	return graft.LSN(m.GetFloor()), err
}

func (c *client) Collect(ctx context.Context, req remote.CollectRequest, progress remote.Progress) (remote.Collected, error) {
	out := &wire.CollectRequest{Grace: durationpb.New(req.Grace), DryRun: req.DryRun}
	if req.Keep != nil {
		out.Keep = durationpb.New(*req.Keep)
	}
	m, err := callAndObserve(ctx, c.meta.Collect, out, func(m *wire.CollectResponse) { reportProgress(progress, m.GetProgress()) })
	return remote.Collected{
		Checkpointed:   int(m.GetCheckpointed()),
		DeletedObjects: int(m.GetDeletedObjects()), DeletedBytes: m.GetDeletedBytes(),
		WaitingObjects: int(m.GetWaitingObjects()), WaitingBytes: m.GetWaitingBytes(),
	}, err
}

func (c *client) Verify(ctx context.Context, volume graft.VolumeID, progress remote.Progress) ([]string, error) {
	m, err := callAndObserve(ctx, c.meta.Verify, &wire.VerifyRequest{Volume: volume[:]},
		func(m *wire.VerifyResponse) { reportProgress(progress, m.GetProgress()) })
	damaged := m.GetDamaged()
	for i, line := range damaged {
		damaged[i] = transport.Printable(line)
	}
	return damaged, err
}

func reportProgress(progress remote.Progress, m *wire.Progress) {
	if m != nil {
		progress.Report(m.GetDone(), m.GetTotal())
	}
}
