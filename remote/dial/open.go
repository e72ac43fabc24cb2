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

// How often a store is asked for news.
const (
	dirPoll    = 100 * time.Millisecond
	bucketPoll = time.Second
)

// Open returns the remote at a URL. It makes no request.
func Open(url string, creds remote.Credentials) (remote.Remote, error) {
	return Dialer{}.Open(url, creds)
}

// A Dialer says how the server's code runs in this process, as it does for a
// file: or s3: URL.
type Dialer struct {
	// Server's Poll suits the kind of store if it is zero.
	Server server.Options
	// WrapStore, if set, stands between that code and its store.
	WrapStore func(objstore.Store) objstore.Store
}

// Open returns the remote at a URL. It makes no request.
func (d Dialer) Open(url string, creds remote.Credentials) (remote.Remote, error) {
	at, err := parse(url)
	if err != nil {
		return nil, err
	}
	if at.server != nil {
		return httpremote.New(httpremote.Options{Metastore: at.server, Pagestore: at.pagestore, Credentials: creds})
	}
	store, err := objstore.Open(at.store.String(), creds)
	if err != nil {
		return nil, err
	}
	connections, _ := store.(io.Closer)
	if d.WrapStore != nil {
		store = d.WrapStore(store)
	}
	if d.Server.Poll == 0 {
		d.Server.Poll = dirPoll
		if at.store.Bucket != "" {
			d.Server.Poll = bucketPoll
		}
	}
	s, err := server.New(store, d.Server)
	if err != nil {
		return nil, err
	}
	return direct{s, connections}, nil
}

// A direct remote owns its store's connections, if that has any.
type direct struct {
	*server.Server
	connections io.Closer
}

func (d direct) Close() error {
	err := d.Server.Close()
	if d.connections != nil {
		err = errors.Join(err, d.connections.Close())
	}
	return err
}
