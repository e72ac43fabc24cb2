package httpapi

import (
	"context"
	"fmt"
	"time"

	"connectrpc.com/connect"

	"graft"
	"graft/remote"
	"graft/remote/wire"
)

// metastore has the handlers of the Metastore service. Those for volumes are in this
// file, and the others in commits.go and maintenance.go.
type metastore struct {
	remote    remote.Remote
	auth      *authorizer
	budgets   *budgets
	metrics   *metrics
	heartbeat time.Duration
	role      Role
	// stopping ends when the service stops taking calls.
	stopping context.Context
}

// entriesPerMessage is how many volumes or commits of a long list go into one message.
const entriesPerMessage = 1000

func (s *metastore) Create(ctx context.Context, req *connect.Request[wire.CreateRequest], out *connect.ServerStream[wire.VolumeResponse]) error {
	return respond(ctx, s.heartbeat, out, func(*reply[wire.VolumeResponse]) (*wire.VolumeResponse, error) {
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

func (s *metastore) Lookup(ctx context.Context, req *connect.Request[wire.LookupRequest], out *connect.ServerStream[wire.VolumeResponse]) error {
	return respond(ctx, s.heartbeat, out, func(*reply[wire.VolumeResponse]) (*wire.VolumeResponse, error) {
		grant := callOf(ctx).grant
		text := req.Msg.GetIdOrName()
		volume, err := s.remote.Lookup(ctx, text)
		id, _ := graft.ParseVolumeID(text) // zero for a name
		if !grant.Lists(id) && (isAbsent(err) || err == nil && !covers(grant, volume)) {
			return nil, errNotCovered(text)
		}
		return &wire.VolumeResponse{Volume: wire.FromVolume(volume)}, err
	})
}

func (s *metastore) List(ctx context.Context, _ *connect.Request[wire.ListRequest], out *connect.ServerStream[wire.ListResponse]) error {
	return respond(ctx, s.heartbeat, out, func(r *reply[wire.ListResponse]) (*wire.ListResponse, error) {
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

func (s *metastore) Fork(ctx context.Context, req *connect.Request[wire.ForkRequest], out *connect.ServerStream[wire.ForkResponse]) error {
	return respond(ctx, s.heartbeat, out, func(*reply[wire.ForkResponse]) (*wire.ForkResponse, error) {
		var d wire.Decoder
		m := req.Msg
		grant := callOf(ctx).grant
		fork := remote.ForkRequest{
			From: d.Snapshot(m.GetFrom()), ID: d.VolumeID(m.GetId()), Name: m.GetName(),
			Client: d.ClientID(m.GetClient()), Owner: d.VolumeID(m.GetOwner()),
		}
		covering, err := s.auth.coveringID(ctx, &d, fork.From.Volume)
		switch {
		case err != nil:
			return nil, err
		case !grant.All:
			fork.Owner = covering
		case !isAdminOfAll(grant):
			fork.Owner = graft.VolumeID{}
		}
		// If the id exists, Fork treats the call as a retry, and may finish the earlier
		// call's work. So the id must be new, or belong to a volume that the token covers.
		if !grant.Lists(fork.ID) {
			switch owner, err := s.auth.owners.find(ctx, fork.ID); {
			case err == nil && !grant.Lists(owner):
				return nil, fmt.Errorf("%w: the fork's id is that of a volume which the token does not cover", graft.ErrDenied)
			case err != nil && !isAbsent(err):
				return nil, err
			}
		}
		volume, snapshot, err := s.remote.Fork(ctx, fork)
		return &wire.ForkResponse{Volume: wire.FromVolume(volume), Snapshot: wire.FromSnapshot(snapshot)}, err
	})
}

func (s *metastore) Delete(ctx context.Context, req *connect.Request[wire.DeleteRequest], out *connect.ServerStream[wire.DeleteResponse]) error {
	return respond(ctx, s.heartbeat, out, func(*reply[wire.DeleteResponse]) (*wire.DeleteResponse, error) {
		var d wire.Decoder
		volume := d.VolumeID(req.Msg.GetVolume())
		client := d.ClientID(req.Msg.GetClient())
		if err := s.auth.allow(ctx, &d, volume); err != nil {
			return nil, err
		}
		return &wire.DeleteResponse{}, s.remote.Delete(ctx, volume, client)
	})
}
