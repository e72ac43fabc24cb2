// Package token issues and checks a server's access tokens. A token is a JWT signed
// with Ed25519. It lists volumes, a level of access and an expiry time.
package token

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"graft"
)

// An Access is the level of access that a token grants. Each level includes the lower
// ones.
type Access int

// The levels of access, from lowest to highest.
const (
	Read Access = iota + 1
	Write
	Admin
)

var accessNames = []string{Read: "read", Write: "write", Admin: "admin"}

func (a Access) String() string { return accessNames[a] }

// ParseAccess reads what String wrote.
func ParseAccess(text string) (Access, error) {
	if a := Access(slices.Index(accessNames, text)); a >= Read {
		return a, nil
	}
	return 0, fmt.Errorf("%w: access is read, write or admin, not %q", graft.ErrInvalid, text)
}

const (
	// MaxVolumes is the most volumes that a token can list. A token with this many still
	// fits in the 8 KiB that proxies allow for a header.
	MaxVolumes = 128

	audience   = "graft"
	allVolumes = "*"
)

// A Grant is the content of a token.
type Grant struct {
	// All says that the grant covers every volume, present and future.
	All     bool
	Volumes []graft.VolumeID
	Access  Access
	Expires time.Time
}

// Lists reports whether the grant lists the volume or covers all volumes. It does not
// consider that a token for a volume may also work for its forks: see
// remote.Volume.Owner.
func (g Grant) Lists(volume graft.VolumeID) bool {
	return g.All || slices.Contains(g.Volumes, volume)
}

type claims struct {
	jwt.RegisteredClaims
	Volumes []string `json:"volumes"`
	Access  string   `json:"access"`
}

// Issue returns the token for a grant.
func Issue(key ed25519.PrivateKey, grant Grant) (string, error) {
	if len(grant.Volumes) > MaxVolumes {
		return "", fmt.Errorf("%w: a token names at most %d volumes, not %d", graft.ErrTooLarge, MaxVolumes, len(grant.Volumes))
	}
	c := claims{Access: grant.Access.String()}
	c.Audience = jwt.ClaimStrings{audience}
	c.ExpiresAt = jwt.NewNumericDate(grant.Expires)
	for _, volume := range grant.Volumes {
		c.Volumes = append(c.Volumes, volume.String())
	}
	if grant.All {
		c.Volumes = []string{allVolumes}
	}
	return jwt.NewWithClaims(jwt.SigningMethodEdDSA, c).SignedString(key)
}

// Check returns the grant of a token that one of the keys signed and that has
// not expired at now. Its errors are graft.ErrDenied, and never quote the token.
func Check(keys []ed25519.PublicKey, text string, now time.Time) (Grant, error) {
	if text == "" {
		return denied("this server needs a token: give one with --token-file or GRAFT_TOKEN")
	}
	var set jwt.VerificationKeySet
	for _, key := range keys {
		set.Keys = append(set.Keys, key)
	}
	var c claims
	_, err := jwt.ParseWithClaims(text, &c, func(*jwt.Token) (any, error) { return set, nil },
		jwt.WithValidMethods([]string{jwt.SigningMethodEdDSA.Alg()}), jwt.WithStrictDecoding(),
		jwt.WithAudience(audience), jwt.WithExpirationRequired(), jwt.WithTimeFunc(func() time.Time { return now }))
	switch {
	case errors.Is(err, jwt.ErrTokenSignatureInvalid), errors.Is(err, jwt.ErrTokenUnverifiable):
		return denied("the token was not signed with this server's key")
	case errors.Is(err, jwt.ErrTokenExpired):
		return denied("the token expired at " + c.ExpiresAt.UTC().Format(time.RFC3339) + ": `graft token issue` makes a new one")
	case err != nil:
		return denied(malformed)
	}
	return c.grant()
}

// Peek returns a token's grant without checking its signature or its expiry. It lets a
// client inspect its own token. Never use it to decide on access.
func Peek(text string) (Grant, bool) {
	var c claims
	if _, _, err := jwt.NewParser().ParseUnverified(text, &c); err != nil || c.ExpiresAt == nil {
		return Grant{}, false
	}
	grant, err := c.grant()
	return grant, err == nil
}

const malformed = "the token is malformed: it should be the one line that `graft token issue` prints"

func (c claims) grant() (Grant, error) {
	access, err := ParseAccess(c.Access)
	if err != nil {
		return denied(malformed)
	}
	grant := Grant{Access: access, Expires: c.ExpiresAt.Time}
	for _, text := range c.Volumes {
		if text == allVolumes {
			grant.All = true
			continue
		}
		volume, err := graft.ParseVolumeID(text)
		if err != nil {
			return denied(malformed)
		}
		grant.Volumes = append(grant.Volumes, volume)
	}
	return grant, nil
}

func denied(why string) (Grant, error) { return Grant{}, fmt.Errorf("%w: %s", graft.ErrDenied, why) }
