package httpapi

import (
	"context"
	"time"

	"connectrpc.com/connect"

	"graft"
	"graft/internal/pageset"
	"graft/remote"
	"graft/remote/wire"
)

type snapshotStream = connect.ServerStream[wire.SnapshotResponse]

// snapshotCall responds with the snapshot that work returns, if the token covers
// the volume.
func (s *metastore) snapshotCall(ctx context.Context, out *snapshotStream, d *wire.Decoder, volume graft.VolumeID, work func() (graft.Snapshot, error)) error {
	return respond(ctx, s.heartbeat, out, func(*reply[wire.SnapshotResponse]) (*wire.SnapshotResponse, error) {
		if err := s.auth.allow(ctx, d, volume); err != nil {
			return nil, err
		}
		snapshot, err := work()
		return &wire.SnapshotResponse{Snapshot: wire.FromSnapshot(snapshot)}, err
	})
}

func (s *metastore) Snapshot(ctx context.Context, req *connect.Request[wire.PointRequest], out *snapshotStream) error {
	var d wire.Decoder
	volume, at := d.Point(req.Msg)
	return s.snapshotCall(ctx, out, &d, volume, func() (graft.Snapshot, error) { return s.remote.Snapshot(ctx, volume, at) })
}

func (s *metastore) Commit(ctx context.Context, req *connect.Request[wire.CommitRequest], out *snapshotStream) error {
	var d wire.Decoder
	m := req.Msg
	commit := remote.CommitRequest{
		Base: d.Snapshot(m.GetBase()), ID: d.CommitID(m.GetId()), Client: d.ClientID(m.GetClient()), Kind: d.CommitKind(m.GetKind()),
		Length: m.GetLength(), Segments: d.Segments(m.GetSegments()), Holes: d.PageSet(m.GetHoles()), Lost: d.PageSet(m.GetLost()),
	}
	return s.snapshotCall(ctx, out, &d, commit.Base.Volume, func() (graft.Snapshot, error) { return s.remote.Commit(ctx, commit) })
}

func (s *metastore) Successor(ctx context.Context, req *connect.Request[wire.SuccessorRequest], out *snapshotStream) error {
	var d wire.Decoder
	base := d.Snapshot(req.Msg.GetBase())
	client := d.ClientID(req.Msg.GetClient())
	return s.snapshotCall(ctx, out, &d, base.Volume, func() (graft.Snapshot, error) { return s.remote.Successor(ctx, base, client) })
}

func (s *metastore) Restore(ctx context.Context, req *connect.Request[wire.RestoreRequest], out *snapshotStream) error {
	var d wire.Decoder
	m := req.Msg
	restore := remote.RestoreRequest{Base: d.Snapshot(m.GetBase()), To: graft.LSN(m.GetTo()), ID: d.CommitID(m.GetId()), Client: d.ClientID(m.GetClient())}
	return s.snapshotCall(ctx, out, &d, restore.Base.Volume, func() (graft.Snapshot, error) { return s.remote.Restore(ctx, restore) })
}

func (s *metastore) PullGraft(ctx context.Context, req *connect.Request[wire.PullGraftRequest], out *connect.ServerStream[wire.PullGraftResponse]) error {
	return respond(ctx, s.heartbeat, out, func(*reply[wire.PullGraftResponse]) (*wire.PullGraftResponse, error) {
		var d wire.Decoder
		pull := remote.PullRequest{From: d.Snapshot(req.Msg.GetFrom()), To: graft.LSN(req.Msg.GetTo()), Wait: min(req.Msg.GetWait().AsDuration(), maxWait)}
		if err := s.auth.allow(ctx, &d, pull.From.Volume); err != nil {
			return nil, err
		}
		// A token must not reveal a commit that was made after the token expired.
		if expires := callOf(ctx).grant.Expires; !expires.IsZero() {
			pull.Wait = min(pull.Wait, time.Until(expires))
		}
		waiting, cancel := context.WithCancel(ctx)
		defer cancel()
		if pull.Wait > 0 {
			defer context.AfterFunc(s.stopping, cancel)()
		}
		pulled, err := s.remote.PullGraft(waiting, pull)
		if err != nil && waiting.Err() != nil {
			return nil, errStopping
		}
		m := &wire.PullGraftResponse{To: wire.FromSnapshot(pulled.To), Changed: pageset.Encode(pulled.Changed), Data: pageset.Encode(pulled.Data)}
		if err == nil && req.Msg.GetWithPages() && s.role == All {
			m.Pages = s.inlinePages(ctx, pulled)
		}
		return m, err
	})
}

// maxInlinePages is the most pages whose content is sent together with a graft.
const maxInlinePages = 16

// inlinePages returns the pages of a small graft, which saves the client a round trip.
// It ignores errors, because the client calls ReadPages for any page that it lacks.
func (s *metastore) inlinePages(ctx context.Context, pulled remote.Graft) *wire.Pages {
	count := pulled.Data.GetCardinality()
	if count == 0 || count > maxInlinePages {
		return nil
	}
	if callOf(ctx).account.Take(messageCost(count)) != nil {
		return nil
	}
	m := new(wire.Pages)
	_, _ = s.remote.ReadPages(ctx, pulled.To, pulled.Data, func(page remote.Page) error {
		s.metrics.pagesRead.Inc()
		m.Add(page)
		return nil
	})
	return m
}

func (s *metastore) PullCommits(ctx context.Context, req *connect.Request[wire.PullCommitsRequest], out *connect.ServerStream[wire.PullCommitsResponse]) error {
	return respond(ctx, s.heartbeat, out, func(r *reply[wire.PullCommitsResponse]) (*wire.PullCommitsResponse, error) {
		var d wire.Decoder
		volume := d.VolumeID(req.Msg.GetVolume())
		if err := s.auth.allow(ctx, &d, volume); err != nil {
			return nil, err
		}
		commits, err := s.remote.PullCommits(ctx, volume, graft.LSN(req.Msg.GetFirst()), graft.LSN(req.Msg.GetLast()))
		m := new(wire.PullCommitsResponse)
		for _, commit := range commits {
			m.Commits = append(m.Commits, wire.FromCommit(commit))
			if len(m.Commits) == entriesPerMessage {
				if err := r.send(m); err != nil {
					return nil, err
				}
				m.Reset()
			}
		}
		return m, err
	})
}
