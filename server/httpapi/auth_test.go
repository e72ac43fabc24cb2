package httpapi

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"graft"
	"graft/internal/pageset"
	"graft/internal/token"
	"graft/remote"
	"graft/remote/wire"
)

// A tokenServer is a running Service that needs tokens.
type tokenServer struct {
	backend remote.Remote
	at      *url.URL
	key     ed25519.PrivateKey
}

func newKey() ed25519.PrivateKey {
	_, key, _ := ed25519.GenerateKey(nil)
	return key
}

func publicOf(key ed25519.PrivateKey) ed25519.PublicKey { return key.Public().(ed25519.PublicKey) }

func newTokenServer(t *testing.T, logger *slog.Logger) tokenServer {
	g := tokenServer{backend: newBackend(t), key: newKey()}
	g.at = listen(t, New(g.backend, Options{Keys: []ed25519.PublicKey{publicOf(g.key)}, Logger: logger}))
	return g
}

// issue returns a token for the given volumes, or for all if none is given.
func (g tokenServer) issue(access token.Access, volumes ...graft.VolumeID) string {
	return must(token.Issue(g.key, token.Grant{All: volumes == nil, Volumes: volumes, Access: access, Expires: time.Now().Add(time.Hour)}))
}

type routeCase struct {
	access     token.Access
	allVolumes bool
	call       func(ctx context.Context, r remote.Remote, at graft.Snapshot) error
}

func fork(ctx context.Context, r remote.Remote, from graft.Snapshot, owner graft.VolumeID) (remote.Volume, graft.Snapshot, error) {
	return r.Fork(ctx, remote.ForkRequest{From: from, ID: graft.NewVolumeID(), Client: remote.NewClientID(), Owner: owner})
}

func routeCases() map[string]routeCase {
	type (
		C = context.Context
		R = remote.Remote
		S = graft.Snapshot
	)
	me := remote.NewClientID()
	return map[string]routeCase{
		"Create":  {token.Admin, true, func(c C, r R, _ S) error { return errorOf(r.Create(c, graft.NewVolumeID(), "")) }},
		"Collect": {token.Admin, true, func(c C, r R, _ S) error { return errorOf(r.Collect(c, remote.CollectRequest{DryRun: true}, nil)) }},
		"Lookup":  {token.Read, false, func(c C, r R, s S) error { return errorOf(r.Lookup(c, s.Volume.String())) }},
		"List": {token.Read, false, func(c C, r R, s S) error {
			listings, err := r.List(c)
			if err == nil && !slices.ContainsFunc(listings, func(l remote.Listing) bool { return l.Head == s }) {
				return graft.ErrDenied
			}
			return err
		}},
		"Snapshot":    {token.Read, false, func(c C, r R, s S) error { return errorOf(r.Snapshot(c, s.Volume, graft.Point{})) }},
		"PullGraft":   {token.Read, false, func(c C, r R, s S) error { return errorOf(r.PullGraft(c, remote.PullRequest{From: s})) }},
		"PullCommits": {token.Read, false, func(c C, r R, s S) error { return errorOf(r.PullCommits(c, s.Volume, 0, 0)) }},
		"Successor":   {token.Read, false, func(c C, r R, s S) error { return errorOf(r.Successor(c, s, me)) }},
		"Verify":      {token.Read, false, func(c C, r R, s S) error { return errorOf(r.Verify(c, s.Volume, nil)) }},
		"ReadPages": {token.Read, false, func(c C, r R, s S) error {
			return errorOf(r.ReadPages(c, s, pageset.Range(0, 1), func(remote.Page) error { return nil }))
		}},
		"WritePages": {token.Write, false, func(c C, r R, s S) error { return errorOf(r.WritePages(c, s.Volume, remote.PagesOf(somePages(1)))) }},
		"Commit": {token.Write, false, func(c C, r R, s S) error {
			return errorOf(r.Commit(c, remote.CommitRequest{Base: s, ID: graft.NewCommitID(), Client: me}))
		}},
		"Restore": {token.Write, false, func(c C, r R, s S) error {
			return errorOf(r.Restore(c, remote.RestoreRequest{Base: s, To: 1, ID: graft.NewCommitID(), Client: me}))
		}},
		"Fork": {token.Write, false, func(c C, r R, s S) error {
			_, _, err := fork(c, r, s, graft.VolumeID{})
			return err
		}},
		"Checkpoint": {token.Admin, false, func(c C, r R, s S) error { return errorOf(r.Checkpoint(c, s.Volume, graft.Point{})) }},
		"Delete":     {token.Admin, false, func(c C, r R, s S) error { return r.Delete(c, s.Volume, me) }},
	}
}

// procedures returns the path of every call of the API.
func procedures() (paths []string) {
	services := wire.File_remote_wire_api_proto.Services()
	for i := range services.Len() {
		methods := services.Get(i).Methods()
		for j := range methods.Len() {
			paths = append(paths, fmt.Sprintf("/%s/%s", services.Get(i).FullName(), methods.Get(j).Name()))
		}
	}
	return paths
}

// badTokens returns admin tokens for all volumes that each have one flaw.
func (g tokenServer) badTokens() map[string]string {
	claims := func(name string, value any) jwt.MapClaims {
		c := jwt.MapClaims{"aud": "graft", "exp": time.Now().Add(time.Hour).Unix(), "volumes": []string{"*"}, "access": "admin"}
		c[name] = value
		if value == nil {
			delete(c, name)
		}
		return c
	}
	sign := func(method jwt.SigningMethod, c jwt.Claims, key any) string {
		return must(jwt.NewWithClaims(method, c).SignedString(key))
	}
	valid := claims("sub", nil)
	ed := jwt.SigningMethodEdDSA
	admin := strings.Split(g.issue(token.Admin), ".")
	reader := strings.Split(g.issue(token.Read), ".")
	return map[string]string{
		"no token":         "",
		"not a token":      "orders",
		"expired":          sign(ed, claims("exp", time.Now().Unix()), g.key),
		"without expiry":   sign(ed, claims("exp", nil), g.key),
		"another audience": sign(ed, claims("aud", "other"), g.key),
		"unknown access":   sign(ed, claims("access", "root"), g.key),
		"no volumes":       sign(ed, claims("volumes", []string{""}), g.key),
		"another key":      sign(ed, valid, newKey()),
		"edited claims":    admin[0] + "." + admin[1] + "." + reader[2],
		"algorithm none":   sign(jwt.SigningMethodNone, valid, jwt.UnsafeAllowNoneSignatureType),
		"algorithm HS256":  sign(jwt.SigningMethodHS256, valid, []byte(publicOf(g.key))),
	}
}

func TestEveryRouteAgainstEveryBadToken(t *testing.T) {
	var log bytes.Buffer
	var secrets []string
	t.Cleanup(func() { // after the server has stopped
		for _, secret := range secrets {
			if signature := secret[strings.LastIndex(secret, ".")+1:]; len(signature) > 10 && strings.Contains(log.String(), signature) {
				t.Errorf("the log holds the token %s", secret)
			}
		}
		if !strings.Contains(log.String(), "outcome=denied") {
			t.Error("the log holds no refusal")
		}
	})
	g := newTokenServer(t, slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug})))
	other := newVolume(t, g.backend, "", 1)
	cases := routeCases()
	for _, procedure := range procedures() {
		route := routeOf(procedure)
		c, ok := cases[route.name]
		if !ok {
			t.Fatalf("%s has no route, or no case", procedure)
		}
		at := newVolume(t, g.backend, "", 1)
		bad := g.badTokens()
		bad["another volume"] = g.issue(token.Admin, other.Volume)
		for access := token.Read; access < c.access; access++ {
			bad[access.String()] = g.issue(access, at.Volume)
			bad[access.String()+" of all"] = g.issue(access)
		}
		good := g.issue(c.access, other.Volume, at.Volume)
		if c.allVolumes {
			bad["admin of some"] = good
			good = g.issue(c.access)
		}
		before := must(g.backend.List(t.Context()))
		for kind, text := range bad {
			if err := c.call(t.Context(), clientOf(t, g.at, text), at); !errors.Is(err, graft.ErrDenied) {
				t.Errorf("%s with a token of the kind %q: %v", route.name, kind, err)
			}
		}
		if !slices.Equal(before, must(g.backend.List(t.Context()))) {
			t.Errorf("%s was refused, but took effect", route.name)
		}
		if err := c.call(t.Context(), clientOf(t, g.at, good), at); err != nil {
			t.Errorf("%s with the least token that should do: %v", route.name, err)
		}
		secrets = append(slices.AppendSeq(secrets, maps.Values(bad)), good)
	}
}

func TestATokenLearnsNothingOfOtherVolumes(t *testing.T) {
	g := newTokenServer(t, nil)
	mine := newVolume(t, g.backend, "mine", 1)
	newVolume(t, g.backend, "theirs", 1)
	client := clientOf(t, g.at, g.issue(token.Read, mine.Volume))
	if listings := must(client.List(t.Context())); len(listings) != 1 || listings[0].Volume != must(client.Lookup(t.Context(), "mine")) {
		t.Errorf("listed %+v", listings)
	}
	taken := errorOf(client.Lookup(t.Context(), "theirs"))
	free := errorOf(client.Lookup(t.Context(), "nobody"))
	want(t, taken, graft.ErrDenied)
	if strings.ReplaceAll(free.Error(), "nobody", "theirs") != taken.Error() {
		t.Errorf("%q differs from %q", free, taken)
	}
}

func TestATokenCoversTheForksMadeWithIt(t *testing.T) {
	g := newTokenServer(t, nil)
	ctx := t.Context()
	mine := newVolume(t, g.backend, "mine", 1)
	theirs := newVolume(t, g.backend, "theirs", 1)
	writer := clientOf(t, g.at, g.issue(token.Write, mine.Volume))
	outsider := clientOf(t, g.at, g.issue(token.Admin, theirs.Volume))
	from := mine
	for range 2 {
		volume, first, err := fork(ctx, writer, from, theirs.Volume)
		want(t, err, nil)
		if volume.Owner != mine.Volume {
			t.Fatalf("the fork's owner is %s", volume.Owner)
		}
		from = must(commitOn(ctx, writer, first, 2))
		wantPages(t, clientOf(t, g.at, g.issue(token.Read, mine.Volume)), from)
		want(t, errorOf(outsider.Snapshot(ctx, volume.ID, graft.Point{})), graft.ErrDenied)
	}
	if listings := must(writer.List(ctx)); len(listings) != 3 {
		t.Errorf("listed %+v", listings)
	}

	_, byAdmin, err := fork(ctx, clientOf(t, g.at, g.issue(token.Admin)), mine, graft.VolumeID{})
	want(t, err, nil)
	for _, foreign := range []graft.VolumeID{byAdmin.Volume, theirs.Volume} {
		want(t, errorOf(writer.Snapshot(ctx, foreign, graft.Point{})), graft.ErrDenied)
		_, _, err = writer.Fork(ctx, remote.ForkRequest{From: mine, ID: foreign, Client: remote.NewClientID()})
		want(t, err, graft.ErrDenied)
	}
}

func TestACommitCannotNameAnotherVolumesSegment(t *testing.T) {
	g := newTokenServer(t, nil)
	ctx := t.Context()
	mine := newVolume(t, g.backend, "mine", 1)
	theirs := newVolume(t, g.backend, "theirs", 1)
	writer := clientOf(t, g.at, g.issue(token.Write, mine.Volume))
	foreign := must(g.backend.WritePages(ctx, theirs.Volume, remote.PagesOf(somePages(1))))[0]
	own := must(writer.WritePages(ctx, mine.Volume, remote.PagesOf(somePages(1))))[0]
	relabelled := bytes.ReplaceAll(foreign.Receipt, theirs.Volume[:], mine.Volume[:])
	for _, frames := range [][]byte{foreign.Receipt, own.Receipt, relabelled} {
		_, err := writer.Commit(ctx, remote.CommitRequest{
			Base: mine, ID: graft.NewCommitID(), Client: remote.NewClientID(), Length: graft.PageSize,
			Segments: []remote.Segment{{ID: foreign.ID, Receipt: frames}},
		})
		if !errors.Is(err, graft.ErrDenied) && !errors.Is(err, graft.ErrInvalid) {
			t.Errorf("got %v", err)
		}
	}
}

func TestALongPollEndsWhenItsTokenExpires(t *testing.T) {
	t.Parallel()
	g := newTokenServer(t, nil)
	at := newVolume(t, g.backend, "", 1)
	client := clientOf(t, g.at, must(token.Issue(g.key, token.Grant{All: true, Access: token.Read, Expires: time.Now().Add(2 * time.Second)})))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var err error
	for err == nil {
		_, err = client.PullGraft(ctx, remote.PullRequest{From: at, Wait: time.Hour})
	}
	want(t, err, graft.ErrDenied)
}
