package httpapi

import (
	"context"
	"fmt"

	"connectrpc.com/connect"

	"graft"
	"graft/remote"
	"graft/remote/wire"
)

// metastore has the calls of that role: on volumes here, on their logs in
// commits.go, and on their upkeep in keeper.go.
type metastore struct{ *Service }

// entriesPerMessage splits a long list.
const entriesPerMessage = 1000

func (s metastore) Create(ctx context.Context, req *connect.Request[wire.CreateRequest], out *connect.ServerStream[wire.VolumeResponse]) error {
	return answer(ctx, s.Service, out, func(*reply[wire.VolumeResponse]) (*wire.VolumeResponse, error) {
		var d wire.Decoder
		id := d.VolumeID(req.Msg.GetId())
		if err := d.Err(graft.ErrInvalid); err != nil {
			return nil, err
		}
		callOf(ctx).volume = id
		volume, err := s.remote.Create(ctx, id, req.Msg.GetName())
		return &wire.VolumeResponse{Volume: wire.FromVolume(volume)}, err
	})
}

func (s metastore) Lookup(ctx context.Context, req *connect.Request[wire.LookupRequest], out *connect.ServerStream[wire.VolumeResponse]) error {
	return answer(ctx, s.Service, out, func(*reply[wire.VolumeResponse]) (*wire.VolumeResponse, error) {
		grant := callOf(ctx).grant
		text := req.Msg.GetIdOrName()
		volume, err := s.remote.Lookup(ctx, text)
		id, _ := graft.ParseVolumeID(text) // zero for a name
		if !grant.Names(id) && (isAbsent(err) || err == nil && !covers(grant, volume)) {
			return nil, errNotCovered(text)
		}
		return &wire.VolumeResponse{Volume: wire.FromVolume(volume)}, err
	})
}

func (s metastore) List(ctx context.Context, _ *connect.Request[wire.ListRequest], out *connect.ServerStream[wire.ListResponse]) error {
	return answer(ctx, s.Service, out, func(r *reply[wire.ListResponse]) (*wire.ListResponse, error) {
		listings, err := s.remote.List(ctx)
		m := new(wire.ListResponse)
		for _, l := range listings {
			if covers(callOf(ctx).grant, l.Volume) {
				m.Listings = append(m.Listings, &wire.ListResponse_Listing{Volume: wire.FromVolume(l.Volume), Head: wire.FromSnapshot(l.Head)})
			}
			if len(m.Listings) == entriesPerMessage {
				if err := r.send(m); err != nil {
					return nil, err
				}
				m.Reset()
			}
		}
		return m, err
	})
}

func (s metastore) Fork(ctx context.Context, req *connect.Request[wire.ForkRequest], out *connect.ServerStream[wire.ForkResponse]) error {
	return answer(ctx, s.Service, out, func(*reply[wire.ForkResponse]) (*wire.ForkResponse, error) {
		var d wire.Decoder
		m := req.Msg
		grant := callOf(ctx).grant
		fork := remote.ForkRequest{
			From: d.Snapshot(m.GetFrom()), ID: d.VolumeID(m.GetId()), Name: m.GetName(),
			Client: d.ClientID(m.GetClient()), Owner: d.VolumeID(m.GetOwner()),
		}
		named, err := s.allowThrough(ctx, &d, fork.From.Volume)
		switch {
		case err != nil:
			return nil, err
		case !grant.All:
			fork.Owner = named
		case !isAdminOfAll(grant):
			fork.Owner = graft.VolumeID{}
		}
		// Fork takes a known id for a repeated call, and may finish that call's
		// work: so the id must be new, or that of a volume which the token covers.
		if !grant.Names(fork.ID) {
			switch owner, err := s.owners.find(ctx, s.remote, fork.ID); {
			case err == nil && !grant.Names(owner):
				return nil, fmt.Errorf("%w: the fork's id is that of a volume which the token does not cover", graft.ErrDenied)
			case err != nil && !isAbsent(err):
				return nil, err
			}
		}
		volume, snapshot, err := s.remote.Fork(ctx, fork)
		return &wire.ForkResponse{Volume: wire.FromVolume(volume), Snapshot: wire.FromSnapshot(snapshot)}, err
	})
}

func (s metastore) Delete(ctx context.Context, req *connect.Request[wire.DeleteRequest], out *connect.ServerStream[wire.DeleteResponse]) error {
	return answer(ctx, s.Service, out, func(*reply[wire.DeleteResponse]) (*wire.DeleteResponse, error) {
		var d wire.Decoder
		volume := d.VolumeID(req.Msg.GetVolume())
		client := d.ClientID(req.Msg.GetClient())
		if err := s.allow(ctx, &d, volume); err != nil {
			return nil, err
		}
		return &wire.DeleteResponse{}, s.remote.Delete(ctx, volume, client)
	})
}
