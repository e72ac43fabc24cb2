package dial

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"graft"
	"graft/remote"
)

// cleanEnvironment makes the working directory an empty home.
func cleanEnvironment(t *testing.T) string {
	t.Helper()
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") || name == "GRAFT_TOKEN" || name == "SSL_CERT_FILE" {
			t.Setenv(name, "")
		}
	}
	home := t.TempDir()
	t.Setenv("HOME", home)
	t.Chdir(home)
	return home
}

func writeFile(t *testing.T, path, text string) {
	t.Helper()
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)); err != nil {
		t.Fatal(err)
	}
}

func TestNormalize(t *testing.T) {
	home := cleanEnvironment(t)
	for url, want := range map[string]string{
		"file:///srv//graft/": "file:///srv/graft",
		"FILE:/srv/a b":       "file:///srv/a%20b",
		"/srv/graft/":         "file:///srv/graft",
		"/srv/a#b?c":          "file:///srv/a%23b%3Fc",
		"file:here":           "file://" + home + "/here",
		" s3://bucket/\n":     "s3://bucket",
		"s3://bucket/a/b/?region=r&endpoint=http://127.0.0.1:9000/": "s3://bucket/a/b?endpoint=http://127.0.0.1:9000&region=r",
		"s3://bucket?credentials=iam":                               "s3://bucket?credentials=iam",
		"https://Host/under/":                                       "https://host/under",
		"http://a:1/?pagestore=http://[::1]:2/":                     "http://a:1?pagestore=http://%5B::1%5D:2",
		"http://a:1?pagestore=http://a:1":                           "http://a:1",
	} {
		for range 2 {
			got, err := Normalize(url)
			if got != want || err != nil {
				t.Errorf("%q: got %q, %v; want %q", url, got, err, want)
			}
			url = got
		}
	}
	t.Setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:9000")
	if got, _ := Normalize("s3://bucket"); got != "s3://bucket?endpoint=http://127.0.0.1:9000" {
		t.Errorf("the environment's endpoint is not kept: %q", got)
	}
}

func TestBadURLsAreRefusedWithoutTheirSecrets(t *testing.T) {
	cleanEnvironment(t)
	for _, url := range []string{
		"", "//host/graft", "127.0.0.1:7171", "ftp://host?key=s3cret", "file://srv/graft", "file://", "file:///a?b", "file:///a#b",
		"http://", "http://host:99999", "http://host?token=s3cret", "http://me:s3cret@host", "http://a?pagestore=b",
		"s3://", "s3://host:9000/bucket", "s3://key:s3cret@bucket", "s3://key:s3cret/x@bucket", "s3://bucket/../x",
		"s3://bucket?endpoint=host:9000", "s3://bucket?endpoint=http://me:s3cret@host", "s3://bucket?credentials=s3cret",
		"s3://bucket?region=a&region=b", "s3://bucket?region=%1b", "http://host/\x1b",
	} {
		_, err := Normalize(url)
		if !errors.Is(err, graft.ErrInvalid) || strings.Contains(err.Error(), "s3cret") || strings.Contains(err.Error(), "\x1b") {
			t.Errorf("%q: %v", url, err)
		}
	}
}

func wantCredentials(t *testing.T, url, tokenFile string, want remote.Credentials) {
	t.Helper()
	type plain remote.Credentials
	if got, err := Credentials(url, tokenFile); got != want || err != nil {
		t.Errorf("%s: got %+v, %v; want %+v", url, plain(got), err, plain(want))
	}
}

func TestEachKindOfURLGetsItsOwnCredentials(t *testing.T) {
	cleanEnvironment(t)
	wantCredentials(t, "s3://bucket", "", remote.Credentials{})
	writeFile(t, ".aws/credentials", "[default]\naws_access_key_id=d\naws_secret_access_key=ds\n[other]\r\naws_access_key_id=o\r\naws_secret_access_key=os\r\n")
	writeFile(t, ".aws/config", "[default]\nregion=one\n[profile other]\nregion=two\n")
	t.Setenv("GRAFT_TOKEN", "a.b.c\r\n")
	wantCredentials(t, "s3://bucket", "", remote.Credentials{AccessKey: "d", SecretKey: "ds", Region: "one"})
	t.Setenv("AWS_PROFILE", "other")
	wantCredentials(t, "s3://bucket", "", remote.Credentials{AccessKey: "o", SecretKey: "os", Region: "two"})
	t.Setenv("AWS_ACCESS_KEY_ID", "e")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "es")
	t.Setenv("AWS_REGION", "three")
	wantCredentials(t, "s3://bucket", "", remote.Credentials{AccessKey: "e", SecretKey: "es", Region: "three"})
	wantCredentials(t, "s3://bucket?credentials=iam", "", remote.Credentials{Region: "three"})
	wantCredentials(t, "http://host", "", remote.Credentials{Token: "a.b.c"})
	wantCredentials(t, "file:///srv", "", remote.Credentials{})
}

func TestTokenFiles(t *testing.T) {
	cleanEnvironment(t)
	t.Setenv("GRAFT_TOKEN", "other")
	for _, text := range []string{"a.b", "a.b\n", "a.b\r\n", "\ufeffa.b\r\n\r\n", "  a.b \t\n", "\xff\xfea\x00.\x00b\x00\r\x00\n\x00"} {
		writeFile(t, "token", text)
		wantCredentials(t, "http://host", "token", remote.Credentials{Token: "a.b"})
	}
	for _, text := range []string{"", "\n", "s3cret\nhush", "-----BEGIN PRIVATE KEY-----\nhush\n"} {
		writeFile(t, "token", text)
		if _, err := Credentials("http://host", "token"); !errors.Is(err, graft.ErrInvalid) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q: %v", text, err)
		}
	}
}
