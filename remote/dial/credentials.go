package dial

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"

	"github.com/minio/minio-go/v7/pkg/credentials"
	"gopkg.in/ini.v1"

	"graft"
	"graft/internal/objstore"
	"graft/internal/secretfile"
	"graft/remote"
)

// Credentials reads from this process's environment the credentials that the remote at
// url needs, and no others. A tokenFile takes precedence over GRAFT_TOKEN.
func Credentials(url, tokenFile string) (remote.Credentials, error) {
	return gatherCredentials(url, tokenFile, remote.Credentials{})
}

// Complete is like Credentials, for a caller that already has a token or keys. Those
// take precedence over the environment.
func Complete(url string, given remote.Credentials) (remote.Credentials, error) {
	return gatherCredentials(url, "", given)
}

func gatherCredentials(url, tokenFile string, given remote.Credentials) (creds remote.Credentials, err error) {
	addr, err := parse(url)
	if err != nil {
		return creds, err
	}
	switch {
	case addr.server != nil:
		creds.Token, err = readToken(given.Token, tokenFile)
	case addr.store.IsS3():
		creds, err = bucketKeys(addr.store, given)
	}
	if err == nil && addr.usesTLS() {
		creds.RootCAs, err = readRootCAs()
	}
	return creds, err
}

var tokenPattern = regexp.MustCompile(`^[\w.~+/=-]*$`)

func readToken(given, file string) (token string, err error) {
	source := "GRAFT_TOKEN"
	token = os.Getenv("GRAFT_TOKEN")
	switch {
	case given != "":
		source = "the option"
		token = given
	case file != "":
		source = file
		if token, err = secretfile.Read(file); err != nil {
			return "", fmt.Errorf("token file: %w", err)
		}
	}
	if token = secretfile.Trim(token); !tokenPattern.MatchString(token) {
		return "", fmt.Errorf("%w: %s holds no token: it should be the one line that `graft token issue` prints",
			graft.ErrInvalid, source)
	}
	return token, nil
}

func readRootCAs() (string, error) {
	file := os.Getenv("SSL_CERT_FILE")
	if file == "" {
		return "", nil
	}
	certs, err := secretfile.Read(file)
	if err != nil {
		return "", fmt.Errorf("SSL_CERT_FILE: %w", err)
	}
	if !x509.NewCertPool().AppendCertsFromPEM([]byte(certs)) {
		return "", fmt.Errorf("%w: SSL_CERT_FILE: %s holds no PEM certificate", graft.ErrInvalid, file)
	}
	return certs, nil
}

// bucketKeys returns the region and the keys for a bucket. The keys are the first of:
// the given ones, those in the AWS_* variables, and those in the AWS shared files.
func bucketKeys(bucket objstore.Location, given remote.Credentials) (remote.Credentials, error) {
	env := func(name string) string { return secretfile.Trim(os.Getenv(name)) }
	profile := env("AWS_PROFILE")
	creds := remote.Credentials{Region: cmp.Or(env("AWS_REGION"), env("AWS_DEFAULT_REGION"), profileRegion(profile))}
	if bucket.IAM {
		return creds, nil
	}
	if given.AccessKey != "" {
		return remote.Credentials{AccessKey: given.AccessKey, SecretKey: given.SecretKey, SessionToken: given.SessionToken, Region: creds.Region}, nil
	}
	creds.AccessKey = env("AWS_ACCESS_KEY_ID")
	creds.SecretKey = env("AWS_SECRET_ACCESS_KEY")
	creds.SessionToken = env("AWS_SESSION_TOKEN")
	if (creds.AccessKey == "") != (creds.SecretKey == "") {
		return remote.Credentials{}, fmt.Errorf("%w: set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or neither", graft.ErrInvalid)
	}
	if creds.AccessKey != "" {
		return creds, nil
	}
	keys, err := credentials.NewFileAWSCredentials("", profile).GetWithContext(nil)
	switch {
	case ini.IsErrDelimiterNotFound(err), ini.IsErrEmptyKeyName(err):
		// These errors quote the line, which may hold a key, so they are not wrapped.
		return remote.Credentials{}, fmt.Errorf("%w: the AWS shared files have a line that is not NAME = VALUE", graft.ErrInvalid)
	case errors.Is(err, fs.ErrPermission), err != nil && profile != "":
		return remote.Credentials{}, fmt.Errorf("%w: AWS profile %q: %w", graft.ErrInvalid, cmp.Or(profile, "default"), err)
	}
	// With no keys at all, a public bucket can still be read.
	creds.AccessKey = keys.AccessKeyID
	creds.SecretKey = keys.SecretAccessKey
	creds.SessionToken = keys.SessionToken
	return creds, nil
}

func profileRegion(profile string) string {
	home, _ := os.UserHomeDir()
	config, err := ini.Load(cmp.Or(os.Getenv("AWS_CONFIG_FILE"), filepath.Join(home, ".aws", "config")))
	if err != nil {
		return ""
	}
	section := "default"
	if profile != "" && profile != section {
		section = "profile " + profile
	}
	return config.Section(section).Key("region").String()
}
