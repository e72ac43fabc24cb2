package dial

import (
	"errors"
	"io"
	"time"

	"graft/internal/objstore"
	"graft/remote"
	"graft/remote/httpremote"
	"graft/server"
)

// How often a waiting pull checks a store for a new commit.
const (
	dirPoll    = 100 * time.Millisecond
	bucketPoll = time.Second
)

// Open returns the remote at a URL. It makes no request.
func Open(url string, creds remote.Credentials) (remote.Remote, error) {
	return Dialer{}.Open(url, creds)
}

// OpenStore is Open for `graft server`. It takes a file: or s3: URL, and reads the
// credentials from the environment. The other arguments are those of a [Dialer].
func OpenStore(url string, opts server.Options, wrap func(objstore.Store) objstore.Store) (remote.Remote, error) {
	creds, err := Credentials(url, "")
	if err != nil {
		return nil, err
	}
	return Dialer{Server: opts, WrapStore: wrap}.Open(url, creds)
}

// A Dialer opens remotes with options for the server's code. The options apply to file:
// and s3: URLs, for which that code runs in this process.
type Dialer struct {
	// Server holds the server's options. A zero Server.Poll is replaced by an interval
	// that suits the kind of store.
	Server server.Options
	// WrapStore, if set, wraps the store before the server gets it, for example to count
	// requests.
	WrapStore func(objstore.Store) objstore.Store
}

// Open returns the remote at a URL. It makes no request.
func (d Dialer) Open(url string, creds remote.Credentials) (remote.Remote, error) {
	addr, err := parse(url)
	if err != nil {
		return nil, err
	}
	if addr.server != nil {
		return httpremote.New(httpremote.Options{Metastore: addr.server, Pagestore: addr.pagestore, Credentials: creds})
	}
	store, err := objstore.Open(addr.store.String(), creds)
	if err != nil {
		return nil, err
	}
	connections, _ := store.(io.Closer)
	if d.WrapStore != nil {
		store = d.WrapStore(store)
	}
	if d.Server.Poll == 0 {
		d.Server.Poll = dirPoll
		if addr.store.IsS3() {
			d.Server.Poll = bucketPoll
		}
	}
	s, err := server.New(store, d.Server)
	if err != nil {
		return nil, err
	}
	return inProcessRemote{s, connections}, nil
}

// An inProcessRemote is a server that runs in this process. Closing it also closes its
// store's connections, if the store has any.
type inProcessRemote struct {
	*server.Server
	connections io.Closer
}

func (d inProcessRemote) Close() error {
	err := d.Server.Close()
	if d.connections != nil {
		err = errors.Join(err, d.connections.Close())
	}
	return err
}
