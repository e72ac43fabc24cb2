package httpapi

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"graft"
	"graft/internal/token"
	"graft/remote"
	"graft/remote/wire"
)

func (s *Service) authenticate(r *http.Request) (tokenID, token.Grant, error) {
	if len(s.opts.Keys) == 0 {
		return tokenID{}, token.Grant{All: true, Access: token.Admin}, nil
	}
	scheme, text, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		text = ""
	}
	grant, err := token.Check(s.opts.Keys, text, time.Now())
	return sha256.Sum256([]byte(text)), grant, err
}

// allow lets a call go on if its request was sound, and its token covers the
// volume. The gate has checked the kind of access.
func (s *Service) allow(ctx context.Context, d *wire.Decoder, volume graft.VolumeID) error {
	_, err := s.allowThrough(ctx, d, volume)
	return err
}

// allowThrough also returns the id in the token that covers the volume.
func (s *Service) allowThrough(ctx context.Context, d *wire.Decoder, volume graft.VolumeID) (graft.VolumeID, error) {
	c := callOf(ctx)
	c.volume = volume
	if err := d.Err(graft.ErrInvalid); err != nil {
		return volume, err
	}
	if c.grant.Names(volume) {
		return volume, nil
	}
	owner, err := s.owners.find(ctx, s.remote, volume)
	if err == nil && !c.grant.Names(owner) || isAbsent(err) {
		err = errNotCovered(volume.String())
	}
	return owner, err
}

func isAdminOfAll(grant token.Grant) bool { return grant.All && grant.Access == token.Admin }

func covers(grant token.Grant, volume remote.Volume) bool {
	return grant.Names(volume.ID) || grant.Names(volume.Owner)
}

// errNotCovered is the same for a volume that is another's and for one that
// does not exist, so that a token learns nothing beyond its own.
func errNotCovered(volume string) error {
	return fmt.Errorf("%w: the token covers no volume %.130q", graft.ErrDenied, volume)
}

func isAbsent(err error) bool {
	return errors.Is(err, graft.ErrNotFound) || errors.Is(err, graft.ErrDeleted) || errors.Is(err, graft.ErrInvalid)
}

// owners remembers each volume's Owner, which never changes.
type owners struct {
	mu    sync.Mutex // guards known
	known map[graft.VolumeID]graft.VolumeID
}

const maxOwners = 1 << 16

func (o *owners) find(ctx context.Context, meta remote.Metastore, id graft.VolumeID) (graft.VolumeID, error) {
	o.mu.Lock()
	owner, ok := o.known[id]
	o.mu.Unlock()
	if ok {
		return owner, nil
	}
	volume, err := meta.Lookup(ctx, id.String())
	if err != nil {
		return owner, err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.known == nil || len(o.known) == maxOwners {
		o.known = map[graft.VolumeID]graft.VolumeID{}
	}
	o.known[id] = volume.Owner
	return volume.Owner, nil
}
