package httpapi

import (
	"context"
	"crypto/ed25519"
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

// An authorizer decides what a call's token allows.
type authorizer struct {
	// keys is empty if calls need no token.
	keys   []ed25519.PublicKey
	owners *ownerCache
}

func newAuthorizer(keys []ed25519.PublicKey, meta remote.Metastore) *authorizer {
	return &authorizer{keys: keys, owners: &ownerCache{meta: meta}}
}

// authenticate checks the signature and the expiry of a request's token.
func (a *authorizer) authenticate(r *http.Request) (tokenID, token.Grant, error) {
	if len(a.keys) == 0 {
		return tokenID{}, token.Grant{All: true, Access: token.Admin}, nil
	}
	scheme, text, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		text = ""
	}
	grant, err := token.Check(a.keys, text, time.Now())
	return sha256.Sum256([]byte(text)), grant, err
}

// allow fails if d could not decode the request, or if the token does not cover the
// volume. Service.intercept has already checked the kind of access.
func (a *authorizer) allow(ctx context.Context, d *wire.Decoder, volume graft.VolumeID) error {
	_, err := a.coveringID(ctx, d, volume)
	return err
}

// coveringID is like allow, and also returns the id through which the token covers the
// volume: that of the volume itself, or that of its owner.
func (a *authorizer) coveringID(ctx context.Context, d *wire.Decoder, volume graft.VolumeID) (graft.VolumeID, error) {
	c := callOf(ctx)
	c.volume = volume
	if err := d.Err(graft.ErrInvalid); err != nil {
		return volume, err
	}
	if c.grant.Lists(volume) {
		return volume, nil
	}
	owner, err := a.owners.find(ctx, volume)
	if err == nil && !c.grant.Lists(owner) || isAbsent(err) {
		err = errNotCovered(volume.String())
	}
	return owner, err
}

func isAdminOfAll(grant token.Grant) bool { return grant.All && grant.Access == token.Admin }

func covers(grant token.Grant, volume remote.Volume) bool {
	return grant.Lists(volume.ID) || grant.Lists(volume.Owner)
}

// errNotCovered is the same whether or not the volume exists, so that the holder of a
// token learns nothing about other volumes.
func errNotCovered(volume string) error {
	return fmt.Errorf("%w: the token covers no volume %.130q", graft.ErrDenied, volume)
}

func isAbsent(err error) bool {
	return errors.Is(err, graft.ErrNotFound) || errors.Is(err, graft.ErrDeleted) || errors.Is(err, graft.ErrInvalid)
}

// An ownerCache has each volume's Owner, which never changes. A token for a volume also
// covers the forks that were made with such a token: their Owner is that volume.
type ownerCache struct {
	meta remote.Metastore

	mu    sync.Mutex // guards known
	known map[graft.VolumeID]graft.VolumeID
}

const maxOwners = 1 << 16

func (o *ownerCache) find(ctx context.Context, id graft.VolumeID) (graft.VolumeID, error) {
	o.mu.Lock()
	owner, ok := o.known[id]
	o.mu.Unlock()
	if ok {
		return owner, nil
	}
	volume, err := o.meta.Lookup(ctx, id.String())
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
