package token

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"graft"
)

func newKeyFile(t *testing.T) (path, private, public string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "key")
	err := GenerateKey(path)
	privateText, privateErr := os.ReadFile(path)
	publicText, publicErr := os.ReadFile(path + PublicSuffix)
	if err := errors.Join(err, privateErr, publicErr); err != nil {
		t.Fatal(err)
	}
	return path, string(privateText), string(publicText)
}

func TestATokenHoldsUntilItsExpiryWithAnyFormOfTheKey(t *testing.T) {
	path, private, public := newKeyFile(t)
	_, _, other := newKeyFile(t)
	key, err := ReadSigningKey(path)
	if err != nil {
		t.Fatal(err)
	}
	grant := Grant{Volumes: []graft.VolumeID{graft.NewVolumeID(), graft.NewVolumeID()}, Access: Write, Expires: time.Unix(2e9, 0)}
	text, err := Issue(key, grant)
	if err != nil {
		t.Fatal(err)
	}
	for _, saved := range []string{public, private, other + public, "\ufeff" + strings.ReplaceAll(public, "\n", "\r\n"), strings.TrimSpace(public)} {
		err := os.WriteFile(path, []byte(saved), 0o600)
		keys, readErr := ReadPublicKeys(path)
		got, checkErr := Check(keys, text, grant.Expires.Add(-time.Nanosecond))
		if err := errors.Join(err, readErr, checkErr); err != nil || !reflect.DeepEqual(got, grant) {
			t.Errorf("got %+v, %v", got, err)
		}
		if _, err := Check(keys, text, grant.Expires); !errors.Is(err, graft.ErrDenied) || !strings.Contains(err.Error(), "expired at 2033-") {
			t.Errorf("at its expiry: %v", err)
		}
	}
}

func TestKeyFiles(t *testing.T) {
	path, private, _ := newKeyFile(t)
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the key is %v, %v", info, err)
	}
	if _, err := ReadSigningKey(path + PublicSuffix); !errors.Is(err, graft.ErrInvalid) {
		t.Errorf("signing with the public half: %v", err)
	}
	err := GenerateKey(path)
	if now, _ := os.ReadFile(path); !errors.Is(err, graft.ErrExists) || string(now) != private {
		t.Errorf("over a key: %v", err)
	}
	err = errors.Join(os.Remove(path), GenerateKey(path))
	if _, statErr := os.Stat(path); !errors.Is(err, graft.ErrExists) || statErr == nil {
		t.Errorf("over a public half: %v, and the key: %v", err, statErr)
	}
}
