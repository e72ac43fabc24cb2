package lite

import (
	"crypto/ed25519"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/internal/token"
	"graft/server"
	"graft/server/httpapi"
)

// A tokenServer is a server on loopback that demands tokens, and has a volume "v".
type tokenServer struct {
	url    string
	key    ed25519.PrivateKey
	volume graft.VolumeID
}

func startTokenServer(t *testing.T) tokenServer {
	t.Setenv("GRAFT_TOKEN", "")
	public, private, err := ed25519.GenerateKey(nil)
	want(t, err, nil)
	backend := must(server.New(memstore.New(), server.Options{}))
	t.Cleanup(func() { _ = backend.Close() })
	web := httptest.NewServer(httpapi.New(backend, httpapi.Options{Keys: []ed25519.PublicKey{public}}))
	t.Cleanup(web.Close)
	volume := must(backend.Create(t.Context(), graft.NewVolumeID(), "v"))
	return tokenServer{url: web.URL, key: private, volume: volume.ID}
}

func (s tokenServer) issue(access token.Access, lifetime time.Duration) string {
	return must(token.Issue(s.key, token.Grant{Volumes: []graft.VolumeID{s.volume}, Access: access, Expires: time.Now().Add(lifetime)}))
}

func (s tokenServer) openVolume(t *testing.T, options ...Option) (*Volume, error) {
	client := must(Open(s.url, options...))
	t.Cleanup(func() { _ = client.Close() })
	return client.Volume(t.Context(), "v")
}

func TestWithTokenGrantsTheTokensAccess(t *testing.T) {
	s := startTokenServer(t)
	writer := must(s.openVolume(t, WithToken(s.issue(token.Write, time.Hour))))
	committed := must(writer.Update(t.Context(), appendByte))
	_, err := writer.client.Create(t.Context(), "other")
	want(t, err, graft.ErrDenied)

	reader := must(s.openVolume(t, WithToken(s.issue(token.Read, time.Hour))))
	wantBytes(t, must(reader.Reader(t.Context(), graft.Point{})), []byte{1}, 0, 1)
	_, err = reader.Update(t.Context(), appendByte)
	want(t, err, graft.ErrDenied)
	if head := must(reader.Reader(t.Context(), graft.Point{})).Snapshot(); head != committed {
		t.Errorf("a read-only token made the commit %+v", head)
	}
}

func TestABadTokenIsDenied(t *testing.T) {
	s := startTokenServer(t)
	otherKey := s
	otherKey.key = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	otherVolume := s
	otherVolume.volume = graft.NewVolumeID()
	for name, c := range map[string]struct{ token, reason string }{
		"missing":        {"", "needs a token"},
		"malformed":      {"not.a.jwt", "malformed"},
		"another key":    {otherKey.issue(token.Write, time.Hour), "not signed with this server's key"},
		"expired":        {s.issue(token.Write, -time.Hour), "expired"},
		"another volume": {otherVolume.issue(token.Write, time.Hour), "token"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := s.openVolume(t, WithToken(c.token))
			want(t, err, graft.ErrDenied)
			if text := err.Error(); !strings.Contains(text, c.reason) || c.token != "" && strings.Contains(text, c.token) {
				t.Errorf("the error %q must say %q, and must not quote the token", text, c.reason)
			}
		})
	}
	_, err := Open(s.url, WithToken("two\nlines"))
	want(t, err, graft.ErrInvalid)
}

func TestWithTokenTakesPrecedenceOverTheEnvironment(t *testing.T) {
	s := startTokenServer(t)
	good := s.issue(token.Read, time.Hour)
	expired := s.issue(token.Read, -time.Hour)

	t.Setenv("GRAFT_TOKEN", good)
	_, err := s.openVolume(t)
	want(t, err, nil)
	_, err = s.openVolume(t, WithToken(expired))
	want(t, err, graft.ErrDenied)

	t.Setenv("GRAFT_TOKEN", expired)
	_, err = s.openVolume(t, WithToken(good+"\n"))
	want(t, err, nil)
}
