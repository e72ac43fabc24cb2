package client

import (
	"cmp"
	"context"
	"os"

	"graft/cmd/internal/control"
	"graft/cmd/internal/datadir"
	"graft/remote"
	"graft/remote/dial"
)

// An Origin says where the URL of the remote in use came from.
type Origin int

// The origins, in order of precedence.
const (
	// FromFlag is --remote or GRAFT_REMOTE.
	FromFlag Origin = iota
	// FromVolume is the remote in which this client mounted or created the volume.
	FromVolume
	// FromConfig is the URL that `graft remote set` saved.
	FromConfig
	// FromDefault is the remote inside the data directory.
	FromDefault
)

// A remoteSet decides which remote and which credentials a command uses for a
// volume. It opens those remotes, and closes them when the command ends.
type remoteSet struct {
	dir datadir.Dir
	// givenURL is the normalized --remote or GRAFT_REMOTE, or empty.
	givenURL  string
	tokenFile string
	// tokenOverride, if set, is used in place of any given or saved token.
	tokenOverride string

	opened []remote.Remote
}

// chooseURL returns the remote for a volume. local is nil if this client has no
// copy of the volume, and idOrName is empty if the command names no volume.
func (s *remoteSet) chooseURL(idOrName string, local *control.LocalVolume) (url string, from Origin, err error) {
	switch {
	case s.givenURL != "":
		return s.givenURL, FromFlag, nil
	case local != nil && local.Endpoint.URL != "":
		return local.Endpoint.URL, FromVolume, nil
	}
	if url := s.dir.RemoteOf(idOrName); url != "" {
		return url, FromVolume, nil
	}
	url, err = s.dir.ConfiguredRemote()
	switch {
	case err != nil:
		return "", FromConfig, err
	case url != "":
		url, err = dial.Normalize(url)
		return url, FromConfig, err
	}
	return s.dir.DefaultRemote(), FromDefault, nil
}

// endpoint returns the remote that chooseURL picks, with credentials. It prefers
// the credentials that the command was given. It uses those that the daemon
// saved for the volume only with the URL for which they were saved.
func (s *remoteSet) endpoint(idOrName string, local *control.LocalVolume) (e control.Endpoint, err error) {
	var saved control.Endpoint
	if local != nil {
		saved = local.Endpoint
	}
	e.URL, _, err = s.chooseURL(idOrName, local)
	if err != nil {
		return e, err
	}
	if s.tokenOverride != "" {
		e.Credentials, err = dial.Complete(e.URL, remote.Credentials{Token: s.tokenOverride})
	} else {
		e.Credentials, err = dial.Credentials(e.URL, s.tokenFile)
	}
	if err != nil || e.URL != saved.URL {
		return e, err
	}
	given := e.Credentials
	if given.Token == "" && given.AccessKey == "" {
		e.Credentials = saved.Credentials
	} else {
		e.Credentials.Region = cmp.Or(given.Region, saved.Credentials.Region)
	}
	e.Credentials.RootCAs = cmp.Or(given.RootCAs, saved.Credentials.RootCAs)
	return e, nil
}

// open returns a remote that stays open until close.
func (s *remoteSet) open(e control.Endpoint) (remote.Remote, error) {
	if e.URL == s.dir.DefaultRemote() {
		// Otherwise the store would create the data directory, readable by all users.
		if err := s.dir.Make(); err != nil {
			return nil, err
		}
	}
	r, err := dial.Open(e.URL, e.Credentials)
	if err == nil {
		s.opened = append(s.opened, r)
	}
	return r, err
}

func (s *remoteSet) close() {
	for _, r := range s.opened {
		_ = r.Close()
	}
}

// hasVolumeNamed reports false on any error.
func (s *remoteSet) hasVolumeNamed(ctx context.Context, name string) bool {
	e, err := s.endpoint(name, nil)
	if err != nil {
		return false
	}
	r, err := s.open(e)
	if err != nil {
		return false
	}
	_, err = r.Lookup(ctx, name)
	return err == nil
}

// recordRemoteOf lets later commands find the volume without --remote. It
// ignores errors, because a command that only uses a remote must also work on a
// machine that has no place for a data directory.
func (s *remoteSet) recordRemoteOf(v remote.Volume, url string) {
	if s.dir.CheckOwner() == nil {
		_ = s.dir.SetRemoteOf(v, url)
	}
}

// forgetRemoteOf undoes recordRemoteOf, if the recorded remote is url.
func (s *remoteSet) forgetRemoteOf(v remote.Volume, url string) {
	if s.dir.RemoteOf(v.ID.String()) == url {
		s.dir.ForgetRemoteOf(v)
	}
}

// configure does the work of Client.SetRemote.
func (s *remoteSet) configure(ctx context.Context, url string) (_ string, err error) {
	if url != "" {
		if url, err = dial.Normalize(url); err != nil {
			return "", err
		}
	}
	if err := cmp.Or(s.dir.Make(), s.dir.CheckOwner()); err != nil {
		return "", err
	}
	if err := s.dir.SetConfiguredRemote(url); err != nil || url == "" {
		return url, err
	}
	return url, s.recordDefaultVolumes(ctx)
}

// recordDefaultVolumes records the remote of each volume in the default remote.
// Without that, commands would look for those volumes in the configured remote.
func (s *remoteSet) recordDefaultVolumes(ctx context.Context) error {
	url := s.dir.DefaultRemote()
	if _, err := os.Stat(datadir.RemoteDir(url)); err != nil {
		return nil //nolint:nilerr // the default remote was never used
	}
	r, err := s.open(control.Endpoint{URL: url})
	if err != nil {
		return err
	}
	listings, err := r.List(ctx)
	for _, l := range listings {
		if s.dir.RemoteOf(l.Volume.Name) == "" {
			s.recordRemoteOf(l.Volume, url)
		}
	}
	return err
}
